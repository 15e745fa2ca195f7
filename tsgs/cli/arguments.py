"""The commands and their flags. Nothing heavy is imported here, so that --help is instant."""

import argparse
import contextlib
import difflib
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from tsgs import __version__

_VIEWS = "plot", "table", "compare"
_ESTIMATORS = "those to show, in order, such as 2SGS,MCD"
_TABLE_FILE = ".tex, .md, .html or .csv (default: print it)"
_OVERRIDES = """\
An OVERRIDE is key=value; a list or a sweep runs each value:
  replicates=200 p=10,20 'fraction=[0.05,0.1]' 'k=range(1,21)' contamination=icm,thcm
  'estimators=[mle,tsgs,my_module.my_function]' estimator.tsgs.alpha=0.9,0.99
`tsgs list` shows all settings and building blocks."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(formatter_class=layout, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See `{self.prog} --help`.\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Return the arguments. Overrides may stand before, between and after the flags."""
    parser = _Parser(
        prog="tsgs", description="Robust covariance under cellwise and casewise outliers."
    )
    parser.add_argument("--version", action="version", version=f"tsgs {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, summary, add_flags in [
        ("paper", "regenerate the paper's tables and figures", _paper),
        ("run", "run or resume a study", _run),
        ("plot", "draw a figure from a results folder", _plot),
        ("table", "print or write a table from a results folder", _table),
        ("compare", "test whether two estimators of a results folder differ", _compare),
        ("report", "redraw the tables and figures of a results folder", _report),
        ("merge", "join the shards of a study into one results folder", _merge),
        ("fit", "fit your own table and flag its suspect cells and rows", _fit),
        ("compile", "compile all numerical code now, so that no first fit has to wait", _compile),
        ("list", "show the experiments, settings and building blocks", lambda command: None),
    ]:
        add_flags(commands.add_parser(name, help=summary, description=summary.capitalize() + "."))
    args, rest = parser.parse_known_args(argv)
    if args.command is None:
        parser.print_help()
        parser.exit()
    command = commands.choices[args.command]
    for word in rest:
        if args.command in _VIEWS and args.where and re.match(r"[\w.]+=", word):
            args.where.append(word)  # as in --where p=10 fraction=0.1
            continue
        if args.command == "paper" and word.isalnum():
            args.pieces.append(word)
            continue
        if word.startswith("-") or "overrides" not in args:
            command.error(f"unknown argument {word}{_advice(word, args.command, command)}")
        args.overrides.append(word)
    return args


def _advice(word: str, name: str, command: Any) -> str:
    flag, is_setting = word.partition("=")[0], "=" in word and not word.startswith("-")
    if name == "run" and (key := flag.lstrip("-").replace("-", "_")) in _settings():
        return f"; a setting is written {key}=VALUE"
    if name in _VIEWS and is_setting:
        return f"; write --where {word}"
    flags = re.findall(r"--[\w-]+", command.format_usage())
    return "".join(f"; the nearest is {near}" for near in difflib.get_close_matches(flag, flags, 1))


def _settings() -> Any:
    from tsgs.study.config.read import default_settings  # only a mistake waits for this

    return default_settings()


def _paper(command: Any) -> None:
    command.add_argument(
        "pieces",
        nargs="*",
        metavar="PIECE",
        help="only these, such as table1 figure3 (default: all)",
    )
    command.add_argument(
        "--full",
        action="store_true",
        help="500 replicates and k = 1..100: about 40 minutes on two cores",
    )
    command.add_argument(
        "--focus",
        action="store_true",
        help="the whole design, but 500 replicates only at the peaks",
    )
    _figure_flags(command)
    _study_flags(command, "runs/paper")


def _run(command: Any) -> None:
    command.epilog = _OVERRIDES
    command.add_argument(
        "experiment",
        nargs="?",
        metavar="EXPERIMENT",
        help="its name, a YAML file, or a results folder to repeat (default: the default settings)",
    )
    command.add_argument("overrides", nargs="*", default=[], metavar="OVERRIDE")
    command.add_argument("--dry-run", action="store_true", help="count the fits and time a few")
    command.add_argument("-m", "--multirun", action="store_true", help="accepted, but never needed")
    command.add_argument("-c", "--cfg", choices=["job"], help="print the settings, and run nothing")
    command.add_argument(
        "-cd",
        "--config-dir",
        type=_folder,
        action="append",
        default=[],
        metavar="DIR",
        help="another folder with experiments, config groups and blocks",
    )
    command.add_argument(
        "--only",
        type=_one_fit,
        metavar="R,S,E",
        help="make one fit, as a failure's report names it",
    )
    _figure_flags(command)
    _study_flags(command, "runs/EXPERIMENT")


def _study_flags(command: Any, out: str) -> None:
    command.add_argument("--out", type=_path, metavar="DIR", help=f"results folder (default {out})")
    command.add_argument(
        "--jobs", type=_jobs, metavar="N", help="worker processes (default: all cores)"
    )
    command.add_argument("--dask", metavar="ADDRESS", help="run on this Dask scheduler")
    command.add_argument("--retry-failed", action="store_true", help="fit stored failures again")
    command.add_argument(
        "--debug", action="store_true", help="fit in this process, and stop at the first failure"
    )
    command.add_argument(
        "--shard",
        type=_shard,
        default=(1, 1),
        metavar="I/N",
        help="make the I-th of N shares of the replicates",
    )
    data = command.add_mutually_exclusive_group()
    data.add_argument("--chemical", type=_path, metavar="FILE", help="geochem.rda, or a CSV of it")
    data.add_argument("--download", action="store_true", help="fetch the chemical data, once")


def _plot(command: Any) -> None:
    add = _choices(command)
    add("--estimators", metavar="NAMES", help=_ESTIMATORS)
    add("--x", metavar="SETTING", help="what the curves run over (default: k, or what is swept)")
    kinds = command.add_mutually_exclusive_group()
    kinds.add_argument("--y", metavar="SETTING", help="draw a heat map over this and --x")
    kinds.add_argument("--boxes", action="store_true", help="draw box plots in place of curves")
    kinds.add_argument(
        "--tradeoff",
        action="store_true",
        help="draw worst cases against efficiency; lines join the values of --x",
    )
    for scale, words in [("linear", "linear"), ("log", "logarithmic")]:
        add(f"--{scale}", action="append", metavar="x|y|x,y", help=f"make these axes {words}")
    add("--cap", type=_positive, metavar="VALUE", help="end the vertical axis here")
    add("--width", type=_width, metavar="INCHES", help="a journal's column is 3.3")
    add(
        "--out",
        type=_path,
        default=Path("plot.png"),
        metavar="FILE",
        help="such as curves.pdf, .png or .svg (default plot.png)",
    )


def _table(command: Any) -> None:
    add = _choices(command)
    add("--estimators", metavar="NAMES", help=_ESTIMATORS)
    add("--rows", metavar="NAMES", help="estimator, metric, statistic or any settings")
    add("--columns", metavar="NAMES", help="the same; naming k shows each k, not the worst")
    add("--cap", type=_positive, metavar="VALUE", help="write higher values as >VALUE")
    add("--out", type=_path, metavar="FILE", help=_TABLE_FILE)


def _compare(command: Any) -> None:
    add = _choices(command)
    add("first", metavar="FIRST", help="an estimator, such as 2SGS")
    add("second", metavar="SECOND", help="the one whose values are subtracted")
    add("--worst", action="store_true", help="compare the worst cases, as in the main table")
    add("--out", type=_path, metavar="FILE", help=_TABLE_FILE)


def _choices(command: Any) -> Any:
    add = command.add_argument
    add("folder", type=_folder, metavar="DIR")
    add("--metric", metavar="NAMES", help="one or several (default: the study's first)")
    add("--statistic", metavar="NAMES", help="mean, median, sd, rms or efficiency")
    add(
        "--where",
        action="append",
        metavar="SETTING=VALUES",
        help="keep only these, such as p=10 or contamination=clean,icm; may be repeated",
    )
    add(
        "--name",
        type=_renaming,
        action="append",
        default=[],
        metavar="WORD=NAME",
        help="rename a setting, value, estimator or metric, such as k=gamma; may be repeated",
    )
    add("--no-note", dest="note", action="store_false", help="leave out the footnote")
    return add


def _compile(command: Any) -> None:
    command.add_argument("--jobs", type=_jobs, metavar="N", help="processes (default: all cores)")


def _report(command: Any) -> None:
    command.add_argument("folder", type=_path, metavar="DIR")
    _figure_flags(command)


def _merge(command: Any) -> None:
    command.add_argument("out", type=_path, metavar="OUT", help="the folder to write")
    command.add_argument("folders", type=_folder, nargs="+", metavar="DIR", help="every shard")
    _figure_flags(command)


def _figure_flags(command: Any) -> None:
    command.add_argument(
        "--x", metavar="SETTING", help="what the curves run over, such as fraction"
    )
    command.add_argument(
        "--width", type=_width, metavar="INCHES", help="of the figures; a journal's column is 3.3"
    )


def _fit(command: Any) -> None:
    command.epilog = "An OVERRIDE sets a parameter of the estimator, as in alpha=0.99 or seed=3."
    command.add_argument(
        "file",
        type=_path,
        metavar="FILE",
        help="CSV, Excel, ods, Parquet, JSON, R, Stata, SPSS or SAS",
    )
    command.add_argument("overrides", nargs="*", default=[], metavar="OVERRIDE")
    add = command.add_argument
    add(
        "--estimator",
        metavar="NAME",
        help="a name or dotted path (default tsgs; with few rows, ddc_mrcd)",
    )
    add("--transform", action="store_true", help="make skewed columns normal before the fit")
    add(
        "--repair",
        choices=["clear", "all", "none"],
        default="none",
        help="which flagged cells imputed.csv replaces: the clear errors, all, or none (default)",
    )
    add("--by", metavar="COLUMN", help="fit each group of rows by itself")
    add("--reference", type=_path, metavar="OLD", help="fit this file, and judge FILE by it")
    add("--out", type=_path, metavar="DIR", help="where to write (default runs/fit-NAME)")
    add("--json", action="store_true", help="print one JSON object; write files only with --out")
    add("--level", type=_level, default=0.99, help="share of clean rows under the cut-off (0.99)")
    add = command.add_argument_group(
        "reading the file; each is worked out if not given"
    ).add_argument
    add("--encoding", metavar="NAME", help="such as utf-8, cp1250 or shift_jis")
    add("--delimiter", type=_delimiter, metavar="CHAR", help="one character, 'tab' or 'space'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--header", type=_header, metavar="LINE", help="the line with the names, or 'none'")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--id-column", metavar="NAME", help="the column that labels the rows, or 'none'")
    add("--columns", action="append", metavar="NAMES", help="fit only these (comma-separated)")
    add("--drop", action="append", default=[], metavar="NAMES", help="leave these out")
    add(
        "--na",
        action="append",
        default=[],
        metavar="[COLUMN=]CODE",
        help="a code for missing values, in all columns or in one",
    )
    add("--keep-totals", action="store_true", help="last rows that look like totals are data")


def _path(text: str) -> Path:
    return Path(text).expanduser()  # a shell leaves the ~ in --out=~/study


def _folder(text: str) -> Path:
    if not _path(text).is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {text}")
    return _path(text)


def _renaming(text: str) -> tuple[str, str]:
    # The word may be a series such as "2SGS (alpha=0.9)", and the name may hold "=" too.
    if not (match := re.fullmatch(r"((?:[^=(]|\([^)]*\))+)=(.*)", text)):
        raise argparse.ArgumentTypeError(f"must be WORD=NAME, such as k=gamma, not {text}")
    return match[1], match[2]


def _shard(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"\d+/\d+", text):
        raise argparse.ArgumentTypeError(f"must be I/N, such as 2/8, not {text}")
    return tuple(map(int, text.split("/")))


def _one_fit(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"\d+,\d+,\d+", text):
        raise argparse.ArgumentTypeError(f"must be REPLICATE,SCENARIO,ESTIMATOR from 0, not {text}")
    return tuple(map(int, text.split(",")))


def _width(text: str) -> float:
    if not (text.replace(".", "", 1).isdecimal() and 2.5 <= float(text) <= 20):
        raise argparse.ArgumentTypeError(f"must be from 2.5 to 20 inches, not {text}")
    return float(text)


def _positive(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a positive number, not {text}")


def _jobs(text: str) -> int:
    if not (text == "-1" or (text.isdecimal() and 1 <= int(text) <= 1024)):
        raise argparse.ArgumentTypeError(f"must be from 1 to 1024, or -1 for all cores, not {text}")
    return int(text)


def _level(text: str) -> float:
    if not (text.replace(".", "", 1).isdecimal() and 0.5 <= float(text) < 1):
        raise argparse.ArgumentTypeError(f"must be at least 0.5 and below 1, not {text}")
    return float(text)


def _delimiter(text: str) -> str:
    text = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(text) != 1 or text in '"\r\n':
        raise argparse.ArgumentTypeError(f"must be one character, 'tab' or 'space', not {text!r}")
    return text


def _header(text: str) -> int:
    if text != "none" and not (text.isdecimal() and int(text) >= 1):
        raise argparse.ArgumentTypeError(f"must be a line number from 1, or 'none', not {text}")
    return 0 if text == "none" else int(text)
