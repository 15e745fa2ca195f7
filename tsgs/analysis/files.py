"""The JSON, files and page of a fit to a user's table."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsgs.analysis.findings import Findings
from tsgs.analysis.painter import start_painting
from tsgs.analysis.summary import account, column_table, skew_notes, worst_tables
from tsgs.core.covariance import as_correlation
from tsgs.core.csv_files import write_csv
from tsgs.plot.fit.sketches import MAP_SIDE, Sketch, sketch_cells, sketch_distances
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


def write_findings(findings: Findings, source: str, folder: Path) -> None:
    """Write `FILES` to the folder."""
    fit, sheet, names = findings.fit, findings.sheet, findings.imputed.columns
    pictures = start_painting(_sketches(findings))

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
    sections = account(findings)
    lead = {"Found": sections.pop("Found"), "Warnings": sections.pop("Warnings")}
    write_page(
        folder / FILES[-1], f"{findings.method} fit of {source}", lead, pictures(), tables, sections
    )


def _correlation(fit: Any) -> Any:
    correlation = as_correlation(fit.covariance_)
    np.fill_diagonal(correlation, 1.0)
    return correlation


def _sketches(findings: Findings) -> list[Sketch]:
    verdict, labels, names = findings.verdict, findings.sheet.labels, findings.imputed.columns
    (residuals, bad, _), d, cutoffs, outlying = *verdict[:3], verdict.outlying
    classical = findings.rows["squared_distance_classical"].to_numpy()
    sketches: list[Sketch] = [
        sketch_cells(residuals, bad, outlying, labels, names, "Cell map"),
        sketch_distances(d, cutoffs, bad, classical, labels),
    ]
    if len(labels) > MAP_SIDE:
        shown = np.sort(np.argpartition(-np.nan_to_num(d / cutoffs), MAP_SIDE)[:MAP_SIDE])
        parts = residuals[shown], bad[shown], outlying[shown], labels[shown]
        sketches.insert(
            0, sketch_cells(*parts, names, f"Cell map of the {MAP_SIDE} most suspect rows")
        )
    return sketches
