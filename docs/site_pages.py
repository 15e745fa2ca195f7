"""MkDocs hooks that add the README, the published results and the reference to the site."""

import re
from pathlib import Path

from mkdocs.structure.files import File

import tsgs

ROOT = Path(__file__).parents[1]
PUBLIC = {
    f"{module.__name__}.{name}": item
    for module in (tsgs, tsgs.plot)
    for name in module.__all__
    if callable(item := getattr(module, name))
}


def on_config(config):
    config.nav.append({"Reference": [{name: f"reference/{name}.md"} for name in PUBLIC]})


def on_files(files, config):
    pages = {"index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")}
    for name, item in PUBLIC.items():
        pages[f"reference/{name}.md"] = f"::: {item.__module__}.{item.__name__}"
    for place, text in pages.items():
        files.append(File.generated(config, place, content=text))
    for pattern in ("results/**/*.md", "figures/**/*.png", "examples/*.py"):
        for path in ROOT.glob(pattern):
            place = path.relative_to(ROOT).as_posix()
            files.append(File.generated(config, place, abs_src_path=str(path)))


def on_page_markdown(markdown, **context):
    markdown = markdown.replace(r"\~", "~")  # an escape that only GitHub's Markdown needs
    return re.sub(r"\]\(\.\./(results|figures|examples)/", r"](\1/", markdown)
