"""The entry point: a user's mistake ends in one message, never in a traceback."""

import importlib
import logging
import os
import signal
import sys
from collections.abc import Sequence

from tsgs.cli.arguments import parse

_MODULES = {
    "paper": "studies",
    "run": "studies",
    "report": "studies",
    "fit": "fit",
    "list": "listing",
}


class _ToStderr(logging.Handler):
    """Looks up standard error each time, because a progress bar replaces it while it is drawn."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    args = parse(argv)
    log, handler = logging.getLogger("tsgs"), _ToStderr()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    # Batch systems stop a job with SIGTERM; treat that as Ctrl-C, so that work is saved.
    usual = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        module = importlib.import_module(f"tsgs.cli.{_MODULES[args.command]}")
        getattr(module, f"{args.command}_command")(args)
    except KeyboardInterrupt:
        resumable = args.command in ("paper", "run")
        advice = " Finished work is saved; run the same command again to resume."
        print("Interrupted." + (advice if resumable else ""), file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, MemoryError) as error:
        if os.environ.get("TSGS_TRACEBACK"):
            raise
        print(f"error: {str(error) or 'Out of memory.'}", file=sys.stderr)
        return 1
    finally:
        log.removeHandler(handler)
        signal.signal(signal.SIGTERM, usual)
    return 0
