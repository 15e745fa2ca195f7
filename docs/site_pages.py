"""MkDocs hooks that add the README, the results and the reference, and typeset the formulas."""

import html
import inspect
import re
from operator import attrgetter
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

import tsgs
import tsgs.metrics
import tsgs.simulate.contamination
import tsgs.simulate.correlation
import tsgs.simulate.distribution
import tsgs.simulate.fixed
import tsgs.simulate.table

ROOT = Path(__file__).parents[1]
TOP_PAGES = {
    "index.md": "README.md",
    "CONTRIBUTING.md": "CONTRIBUTING.md",
    "CHANGELOG.md": "CHANGELOG.md",
}

# Each task, with the names under `tsgs` that serve it.
TASKS = {
    "Estimate despite bad cells": "TSGS CellMCD CellMix SnipEM HSD",
    "Estimate despite bad rows": "MCD MVES FastS Rocke MVE GSE EMVE",
    "Other estimators": "MRCD Tyler MLE",
    "Find outliers": "cell_residuals OutlierDetector filter_cells cell_outliers pair_outliers "
    "case_outliers",
    "Clean a table": "CellImputer RobustPowerTransformer",
    "Run and read a study": "run_study table load_results compare replay",
    "Draw a figure": "plot.curves plot.boxes plot.tradeoff plot.surface plot.cell_map "
    "plot.distances",
    "Simulate data": "random_correlation simulate.correlation simulate.fixed "
    "simulate.distribution simulate.table simulate.contamination",
    "Score an estimate": "lrt_distance metrics",
}
REFERENCE = {name: attrgetter(name)(tsgs) for names in TASKS.values() for name in names.split()}
FORMULA = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](</\2>)', re.DOTALL)


class PlainChoices(griffe.Extension):
    """Keep a parameter's set of choices as text; griffe would read "UBF-DDC" as a subtraction."""

    def on_instance(self, *, obj, **context):
        if obj.docstring:
            obj.docstring.value = re.sub(
                r"(?m)^(\w+ : )\{(.*?)\}", r"\1one of \2", obj.docstring.value
            )


def on_config(config):
    public = {*tsgs.__all__, *(f"plot.{name}" for name in tsgs.plot.__all__)} - {"plot"}
    if missing := {name for name in public - REFERENCE.keys() if not name.startswith("_")}:
        raise PluginError(f"Give {sorted(missing)} a place in TASKS, in docs/site_pages.py.")
    section = next(entry for entry in config.nav if "Reference" in entry)
    section["Reference"] = ["reference/index.md"] + [
        {task: [{name: _page_of(name)} for name in names.split()]} for task, names in TASKS.items()
    ]


def on_files(files, config):
    pages = {"reference/index.md": _reference_index()}
    for place, source in TOP_PAGES.items():
        pages[place] = (ROOT / source).read_text("utf-8").replace("](docs/", "](")
    for name, item in REFERENCE.items():
        path = item.__name__ if inspect.ismodule(item) else f"{item.__module__}.{item.__name__}"
        pages[_page_of(name)] = f"::: {path}\n    options:\n      heading: tsgs.{name}"
    for place, text in pages.items():
        files.append(File.generated(config, place, content=text))
    for pattern in ("results/**/*.md", "figures/**/*.png", "examples/*.*"):
        for path in ROOT.glob(pattern):
            place = path.relative_to(ROOT).as_posix()
            files.append(File.generated(config, place, abs_src_path=str(path)))


def on_page_markdown(markdown, **context):
    markdown = markdown.replace(r"\~", "~")  # an escape that only GitHub's Markdown needs
    markdown = markdown.replace("](../README.md", "](index.md")
    return re.sub(r"\]\(\.\./(results/|figures/|examples/|[A-Z]+\.md)", r"](\1", markdown)


def on_page_content(content, page, **context):
    """Turn LaTeX into MathML, which a browser typesets without any script."""

    def typeset(formula):
        opening, tag, latex, closing = formula.groups()
        mathml = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
        if "\\" in mathml:  # the converter passes on a command that it does not know
            raise PluginError(f"{page.file.src_uri}: cannot typeset {latex}")
        return opening + mathml + closing

    return FORMULA.sub(typeset, content)


def _page_of(name):
    return f"reference/tsgs.{name}.md"


def _reference_index():
    lines = ["# Reference", "", "These are the public classes and functions, grouped by task."]
    for task, names in TASKS.items():
        lines += ["", f"## {task}", "", "| Name | Summary |", "|---|---|"]
        for name in names.split():
            summary = inspect.getdoc(REFERENCE[name]).partition("\n")[0]
            lines.append(f"| [`tsgs.{name}`](tsgs.{name}.md) | {summary} |")
    return "\n".join(lines)
