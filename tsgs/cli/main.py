"""The entry point: a user's mistake ends in one message, never in a traceback."""

import gc
import logging
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Sequence

from tsgs.cli.arguments import parse
from tsgs.core.errors import StudyError, interruptible
from tsgs.core.startup import ONE_THREAD, import_quickly

_MODULES = {
    "paper": "studies",
    "run": "studies",
    "report": "reports",
    "merge": "reports",
    "table": "views",
    "compare": "views",
    "plot": "views",
    "fit": "fit",
    "list": "listing",
    "compile": "compile",
}


class _ToStderr(logging.Handler):
    """Looks up standard error each time, because a progress bar replaces it while it is drawn."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    args = parse(argv)
    args.is_program = argv is None  # and not a call from another, whose process is not ours
    if args.is_program and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # no traceback as the program ends
    if args.is_program:
        os.environ["MPLBACKEND"] = "agg"  # a notebook passes on one that only it has
        gc.set_threshold(50_000)  # imports and figures make many objects, and little garbage
        if _MODULES[args.command] == "studies":
            os.environ.update(ONE_THREAD)
    log, handler = logging.getLogger("tsgs"), _ToStderr()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with interruptible():
            return _run(args)
    finally:
        gc.freeze()  # or the interpreter's last collections take a while
        log.removeHandler(handler)


def _run(args: Namespace) -> int:
    try:
        module = import_quickly(f"tsgs.cli.{_MODULES[args.command]}")
        getattr(module, f"{args.command}_command")(args)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, MemoryError) as error:
        is_plugins = getattr(args, "debug", False) and not isinstance(error, StudyError)
        if is_plugins or os.environ.get("TSGS_TRACEBACK"):
            raise
        print(f"error: {str(error) or 'Out of memory.'}", file=sys.stderr)
        return 1
    return 0
