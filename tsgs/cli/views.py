"""`tsgs table` and `tsgs plot`, which fit nothing and write only the file that is named."""

from argparse import Namespace

from tsgs.cli.terminal import output
from tsgs.core.errors import StudyError
from tsgs.core.files import write_bytes, writing_alone

_FIGURE_FORMATS = ("pdf", "png", "svg", "eps", "jpg", "jpeg", "tif", "tiff")


def table_command(args: Namespace) -> None:
    """Print or write a table."""
    from tsgs.report.formats import show
    from tsgs.report.page import save_table
    from tsgs.report.study.tables import chosen_table

    if args.out and args.out.resolve() == (args.folder / "summary.csv").resolve():
        raise StudyError(f"{args.out} is the study's own summary. Choose another --out.")
    choices = args.metric, args.statistic, args.estimators, args.where, args.rows, args.columns
    table = chosen_table(args.folder, *choices, args.cap).table
    if args.out:
        with writing_alone(args.out):
            save_table(table, args.out)
        output().print(f"Wrote {args.out}.", soft_wrap=True)
    else:
        show(table, output())


def plot_command(args: Namespace) -> None:
    """Write a figure."""
    from tsgs import plot  # a table needs no matplotlib
    from tsgs.plot.style import house_style, render

    if (kind := args.out.suffix[1:].lower()) not in _FIGURE_FORMATS:
        raise StudyError(f"A figure's file must end in one of: {', '.join(_FIGURE_FORMATS)}.")
    shared = {
        key: vars(args)[key] for key in ("metric", "statistic", "estimators", "where", "width")
    }
    axes = {key: vars(args)[key] for key in ("linear", "log", "cap")}
    with writing_alone(args.out), house_style():
        if args.tradeoff:
            figure = plot.tradeoff(args.folder, args.x, **shared, **axes)
        elif args.y and (not args.x or any(axes.values())):
            raise StudyError("--y draws a heat map, which needs --x and has no scales or cap.")
        elif args.y:
            figure = plot.surface(args.folder, args.x, args.y, **shared)
        else:
            figure = plot.curves(args.folder, args.x, **shared, **axes)
        write_bytes(args.out, render(figure, kind))
    output().print(f"Wrote {args.out}.", soft_wrap=True)
