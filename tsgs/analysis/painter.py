"""Drawing the pictures of a fit in a second process.

Importing matplotlib takes a third as long as all the rest of a small fit. The painter does that
while this process imports scikit-learn, and later draws while this one writes the tables. This
module is light, so that it can start first.
"""

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

Picture = tuple[str, bytes]

_START = (
    "import gc, sys; gc.disable(); sys.path[:] = sys.argv[1:]; "
    "from tsgs.analysis.painter import serve; serve()"
)
_waiting: list[subprocess.Popen[bytes]] = []


@contextlib.contextmanager
def painter_at_hand() -> Iterator[None]:
    """Keep a painter ready for `start_painting`, if it can be of any use."""
    if not _is_of_use():
        yield
        return
    with subprocess.Popen(
        [sys.executable, "-c", _START, *map(os.path.abspath, sys.path)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,  # whatever it meets is met again here, and reported
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    ) as process:
        _waiting.append(process)
        try:
            yield
        finally:
            _waiting.clear()
            process.kill()


def _is_of_use() -> bool:
    return "matplotlib" not in sys.modules and os.cpu_count() != 1


def start_painting(sketches: Sequence[Any]) -> Callable[[], list[Picture]]:
    """Return a function that waits for the pictures, or draws them if no painter has."""
    process: Any = _waiting.pop() if _waiting else None
    if process:
        with contextlib.suppress(OSError), process.stdin:
            pickle.dump(sketches, process.stdin)

    def pictures() -> list[Picture]:
        if process:
            with contextlib.suppress(EOFError, pickle.UnpicklingError):
                return list(pickle.load(process.stdout))
        from tsgs.plot.fit.drawing import as_picture

        return [as_picture(sketch) for sketch in sketches]

    return pictures


def serve() -> None:
    """Be the painter."""
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    import numpy as np

    from tsgs.plot.fit.drawing import as_picture
    from tsgs.plot.fit.sketches import sketch_distances

    ones = np.ones(2)  # a first picture loads the fonts and the backend
    as_picture(sketch_distances(ones, ones, ones[:, None] > 0, ones, "ab"))
    sketches = pickle.load(sys.stdin.buffer)
    if sys.platform == "linux":  # where a copy of this process costs next to nothing
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as second:
            others = second.map(as_picture, sketches[1:])
            pictures = [as_picture(sketches[0]), *others]
    else:
        pictures = [as_picture(sketch) for sketch in sketches]
    pickle.dump(pictures, sys.stdout.buffer)
    sys.stdout.flush()
