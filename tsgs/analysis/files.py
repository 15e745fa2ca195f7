"""The JSON, files and page of a fit to a user's table."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsgs.analysis.findings import Findings
from tsgs.analysis.summary import column_table, skew_notes, worst_tables
from tsgs.core.covariance import as_correlation
from tsgs.core.csv_files import write_csv
from tsgs.report.page import write_page

_TABLES = ["location", "covariance", "correlation", "flagged_cells", "distances", "imputed"]
FILES = [*(f"{name}.csv" for name in _TABLES), "report.html"]


def as_json(findings: Findings) -> dict[str, Any]:
    """Return the results as plain values, with None for what is not finite."""
    fit, rows = findings.fit, findings.rows

    def plain(values: Any) -> Any:
        return (
            values.replace([np.inf, -np.inf], np.nan)
            .astype(object)
            .where(lambda v: v.notna(), None)
        )

    return {
        "estimator": findings.method,
        "columns": list(findings.imputed.columns),
        "n_rows": len(rows),
        "location": fit.location_.tolist(),
        "covariance": fit.covariance_.tolist(),
        "correlation": _correlation(fit).tolist(),
        "flagged_cells": plain(findings.cells.drop(columns="line", errors="ignore")).to_dict(
            "records"
        ),
        "outlying_rows": rows.loc[rows["outlying"], "row"].tolist(),
        "squared_distances": plain(rows["squared_distance"]).tolist(),
        "left_out": findings.left_out,
        "notes": [*findings.sheet.notes, *findings.notes, *skew_notes(findings)],
        "warnings": findings.warnings,
    }


def write_findings(
    findings: Findings, summary: dict[str, list[str]], source: str, folder: Path
) -> None:
    """Write `FILES` to the folder."""
    fit, sheet, names = findings.fit, findings.sheet, findings.imputed.columns

    def by_column(values: Any, columns: Any) -> pd.DataFrame:
        frame = pd.DataFrame(values, columns=columns)
        frame.insert(0, "column", names, allow_duplicates=True)
        return frame

    whole = pd.concat([findings.imputed, sheet.values.drop(columns=names), sheet.others], axis=1)
    frames = [
        by_column(fit.location_, ["location"]),
        by_column(fit.covariance_, names),
        by_column(_correlation(fit), names),
        findings.cells,
        findings.rows,
        whole[sheet.order],
    ]
    for file, frame in zip(FILES, frames, strict=False):
        write_csv(folder / file, frame)
    tables = [*worst_tables(findings, 10), column_table(findings)]
    sections = dict(summary)
    lead = {"Found": sections.pop("Found"), "Warnings": sections.pop("Warnings")}
    write_page(
        folder / FILES[-1],
        f"{findings.method} fit of {source}",
        lead,
        _pictures(findings),
        tables,
        sections,
    )


def _correlation(fit: Any) -> Any:
    correlation = as_correlation(fit.covariance_)
    np.fill_diagonal(correlation, 1.0)
    return correlation


def _pictures(findings: Findings) -> list[tuple[str, bytes]]:
    # matplotlib is slow to import, and --json needs none of it.
    from tsgs.plot.fit.cell_map import MAP_SIDE, draw_cell_map
    from tsgs.plot.fit.distances import draw_distances
    from tsgs.plot.style import house_style, render

    found, labels, names = findings.assessment, findings.sheet.labels, findings.imputed.columns
    (residuals, flagged, _), distances, cutoffs, _ = found
    classical = findings.rows["squared_distance_classical"].to_numpy()
    with house_style():
        axes: list[Any] = [
            draw_cell_map(residuals, flagged, found.outlying, labels, names, "Cell map"),
            draw_distances(distances, cutoffs, flagged, classical, labels),
        ]
        if len(labels) > MAP_SIDE:
            shown = np.sort(np.argsort(-distances / cutoffs)[:MAP_SIDE])
            parts = residuals[shown], flagged[shown], found.outlying[shown], labels[shown]
            title = f"Cell map of the {MAP_SIDE} most suspect rows"
            axes.insert(0, draw_cell_map(*parts, names, title))
        return [(ax.get_title().partition("\n")[0], render(ax.figure, "png")) for ax in axes]
