"""`tsgs table`, `compare` and `plot`, which fit nothing and write only the file that is named."""

from argparse import Namespace
from typing import Any

from tsgs.cli.terminal import output
from tsgs.core.errors import StudyError
from tsgs.core.files import write_bytes, writing_alone
from tsgs.report.formats import Table, show
from tsgs.report.page import save_table
from tsgs.report.study.differences import comparison_table
from tsgs.report.study.tables import arranged, main_cells
from tsgs.study.storage.results import open_results

_FIGURE_FORMATS = ("pdf", "png", "svg", "eps", "jpg", "jpeg", "tif", "tiff")


def table_command(args: Namespace) -> None:
    """Print or write a table."""
    choices = args.metric, args.statistic, args.estimators, args.where, dict(args.name)
    chosen = main_cells(open_results(args.folder), *choices)
    _deliver(arranged(chosen, args.rows, args.columns, args.cap, note=args.note)[0], args)


def compare_command(args: Namespace) -> None:
    """Print or write the differences of two estimators."""
    choices = args.first, args.second, args.metric, args.statistic, args.where, dict(args.name)
    _deliver(comparison_table(args.folder, *choices, worst=args.worst, note=args.note), args)


def _deliver(table: Table, args: Namespace) -> None:
    if not args.out:
        show(table, output())
        return
    if args.out.resolve() == (args.folder / "summary.csv").resolve():
        raise StudyError(f"{args.out} is the study's own summary. Choose another --out.")
    with writing_alone(args.out):
        save_table(table, args.out)
    output().print(f"Wrote {args.out}.", soft_wrap=True)


def plot_command(args: Namespace) -> None:
    """Write a figure."""
    from tsgs import plot  # a table needs no matplotlib
    from tsgs.plot.style import house_style, render

    if (kind := args.out.suffix[1:].lower()) not in _FIGURE_FORMATS:
        raise StudyError(f"A figure's file must end in one of: {', '.join(_FIGURE_FORMATS)}.")
    keys = "metric", "statistic", "estimators", "where", "width", "note"
    shared: Any = {key: vars(args)[key] for key in keys} | {"names": dict(args.name)}
    axes = {key: vars(args)[key] for key in ("linear", "log", "cap")}
    with writing_alone(args.out), house_style():
        if args.tradeoff:
            figure = plot.tradeoff(args.folder, args.x, **shared, **axes)
        elif args.y and (not args.x or any(axes.values())):
            raise StudyError("--y draws a heat map, which needs --x and has no scales or cap.")
        elif args.y:
            figure = plot.surface(args.folder, args.x, args.y, **shared)
        else:
            figure = (plot.boxes if args.boxes else plot.curves)(
                args.folder, args.x, **shared, **axes
            )
        write_bytes(args.out, render(figure, kind))
    output().print(f"Wrote {args.out}.", soft_wrap=True)
