"""The report of `tsgs fit`: one HTML page that needs no other file."""

import base64
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.axes import Axes

from tsgs.analysis.findings import Findings
from tsgs.analysis.summary import (
    Summary,
    cell_table,
    column_table,
    group_table,
    row_table,
    worst_cells,
)
from tsgs.core.covariance import as_correlation
from tsgs.core.files import write_text
from tsgs.plot.fit import draw_cell, draw_cell_map, draw_distances
from tsgs.plot.style import house_style, laid_out, render

_WORST = 8  # cells and rows are listed, and so many columns are counted
_DRAWN = 4  # of those cells, which fills one line of the page
_TEMPLATES = jinja2.Environment(loader=jinja2.PackageLoader("tsgs.analysis"), autoescape=True)


def write_report(path: Path, title: str, findings: Findings, summary: Summary) -> None:
    """Draw the figures and write the page."""
    with house_style():
        cells = [_cell_image(findings, cell) for cell in worst_cells(findings, _DRAWN).itertuples()]
        overviews = [_image(ax) for ax in (_distances(findings), _cell_map(findings)) if ax]
    counts = findings.cells["column"].value_counts().reindex(findings.columns, fill_value=0)
    counts = counts.sort_values(ascending=False, kind="stable")
    page = _TEMPLATES.get_template("report.html").render(
        title=title,
        summary=summary,
        cell_table=cell_table(findings, _WORST),
        counts=list(counts.head(_WORST).items()),
        other_counts=counts.iloc[_WORST:].tolist(),
        cells=cells,
        tables=[row_table(findings, _WORST), group_table(findings)],
        overviews=overviews,
        column_tables=[column_table(result) for result in findings.results],
    )
    write_text(path, page)


def _image(ax: Any, description: str | None = None) -> dict[str, str]:
    png = base64.b64encode(render(laid_out(ax.figure), "png")).decode()
    return {"description": description or ax.get_title().partition("\n")[0], "png": png}


def _cell_image(findings: Findings, cell: Any) -> dict[str, str]:
    """Plot a cell against the most correlated column in which its row has a good cell."""
    result = next(result for result in findings.results if cell.Index in result.positions)
    i, j = (
        int(np.searchsorted(result.positions, cell.Index)),
        result.table.columns.get_loc(cell.column),
    )
    row, training = result.table.iloc[i].to_numpy(), result.model.table
    strength = np.abs(as_correlation(result.model.fit.covariance_)[j])
    rank = np.where(np.isnan(row), -np.inf, strength - result.assessment.cells.flagged[i])
    rank[j] = -np.inf
    name = training.columns[rank.argmax()]
    x, others = row[rank.argmax()], training[name]
    if not np.isfinite(rank.max()):  # The row has no other cell.
        name, x, others = "position of the row", i + 1, np.arange(1.0, len(training) + 1)
    points = np.array([others, training[cell.column]])
    ax = draw_cell(points, (x, cell.value), cell.expected, (name, cell.column))
    return _image(ax, f"Row {cell.row}: {cell.column}")


def _distances(findings: Findings) -> Axes | None:
    rows = findings.rows.dropna(subset="squared_distance_all_cells")
    if len(rows) < 2:
        return None
    names = ["squared_distance_all_cells", "cutoff", "squared_distance_classical"]
    robust, cutoffs, classical = rows[names].to_numpy(float).T
    if findings.by:  # Groups have different cut-offs, and the plot draws only one.
        robust, cutoffs = robust * cutoffs.max() / cutoffs, np.full(len(rows), cutoffs.max())
    flagged = rows[["cells_flagged"]].to_numpy() > 0
    ax = draw_distances(robust, cutoffs, flagged, classical, rows["row"].to_numpy())
    if findings.by:
        ax.set_ylabel("robust distance, scaled to a common cut-off")
    return ax


def _cell_map(findings: Findings) -> Axes | None:
    """Map only the rows that are outlying or have a flagged cell, since the rest would be blank."""
    cells, rows = findings.cells, findings.rows
    rows = rows[rows["outlying"] | (rows["cells_flagged"] > 0)]
    if cells.empty:
        return None
    values = findings.sheet.values[findings.columns]
    signs = np.where(values.isna().to_numpy()[rows.index], np.float32("nan"), np.float32(0))
    where = rows.index.get_indexer(cells.index), values.columns.get_indexer(cells["column"])
    signs[where] = np.sign(cells["deviations"])
    outlying, labels = rows["outlying"].to_numpy(), rows["row"].to_numpy()
    title = "Cell map of the suspect rows"
    return draw_cell_map(signs, np.abs(signs) > 0, outlying, labels, values.columns, title)
