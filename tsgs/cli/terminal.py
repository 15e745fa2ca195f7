"""Progress on standard error and results on standard output."""

import contextlib
import os
import sys
import time
from collections.abc import Callable, Iterator

from rich import progress
from rich.console import Console
from rich.markup import escape


def output() -> Console:
    """Return the console for results, which treats no text as markup."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    width = None if sys.stdout.isatty() or "COLUMNS" in os.environ else 120
    return Console(markup=False, highlight=False, emoji=False, width=width)


def reader_may_leave() -> contextlib.suppress:
    """Go on to write the files if the output is closed, as `head` does. Rich exits for that."""
    return contextlib.suppress(BrokenPipeError, SystemExit)


def duration(seconds: float) -> str:
    """Return a time in the unit that suits it."""
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


@contextlib.contextmanager
def progress_bar(name: str, unit: str = "fits") -> Iterator[Callable[[int, int], None]]:
    """Yield a function that shows the fits done; in a log file, as a line now and then."""
    console = Console(stderr=True)
    bar = progress.Progress(
        "{task.description}",
        progress.BarColumn(),
        "{task.completed:,}/{task.total:,} " + unit,
        progress.TimeElapsedColumn(),
        "left",
        progress.TimeRemainingColumn(),
        console=console,
        redirect_stdout=False,
        refresh_per_second=2,
        speed_estimate_period=300,
        disable=not console.is_terminal,
    )
    next_line = time.monotonic() + 10

    def update(done: int, total: int) -> None:
        nonlocal next_line
        if not bar.tasks:
            bar.start()
            bar.add_task(escape(name), total=total, completed=done)
        task = bar.tasks[0]
        bar.update(task.id, completed=done, total=total)
        if bar.disable and (time.monotonic() > next_line or done == total):
            left = f", about {duration(task.time_remaining)} left" if task.time_remaining else ""
            print(f"{name}: {done:,}/{total:,} {unit}{left}", file=sys.stderr)
            next_line = time.monotonic() + 30

    try:
        yield update
    finally:
        if bar.tasks and not bar.disable:
            bar.stop()


@contextlib.contextmanager
def status_line(first: str) -> Iterator[Callable[[str], None]]:
    """Yield a function that shows what is being done; in a log file, only once that takes long."""
    console = Console(stderr=True)
    if console.is_terminal:
        with console.status(escape(first)) as status:
            yield lambda text: status.update(escape(text))
        return
    next_line = time.monotonic() + 2

    def update(text: str) -> None:
        nonlocal next_line
        if time.monotonic() > next_line:
            print(text, file=sys.stderr)
            next_line = time.monotonic() + 2

    yield update
