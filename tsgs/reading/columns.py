"""Working on the columns of a long table at the same time."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from tsgs.core.threads import in_parallel

Result = TypeVar("Result")

_LONG = 50_000  # cells; on shorter columns most time is spent in Python, so threads do not help


def each_column(
    function: Callable[..., Result], columns: Sequence[Any], *alongside: Sequence[Any]
) -> list[Result]:
    """Apply a function to each column, and to the matching item of each list in `alongside`."""
    calls = list(zip(columns, *alongside, strict=True))
    if calls and len(columns[0]) >= _LONG:
        return in_parallel(lambda arguments: function(*arguments), calls)
    return [function(*arguments) for arguments in calls]
