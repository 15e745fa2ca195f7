"""What `tsgs fit` found, in sentences."""

import itertools
import re
from typing import NamedTuple

from tsgs.analysis.findings import Findings
from tsgs.analysis.misfit import Diagnosis
from tsgs.analysis.part import Part
from tsgs.core.covariance import CELL_RATE
from tsgs.core.formatting import percent
from tsgs.core.validation import listed
from tsgs.outliers.assessment import Assessment


class Summary(NamedTuple):
    """Lists of sentences, in the order in which they are shown."""

    alerts: list[str]  # what the user must know before trusting any list
    found: list[str]
    skipped: list[str]  # the groups that were not fitted
    patterns: list[str]  # what some of the outlying rows have in common
    method: list[str]  # how the table was fitted
    rates: list[str]  # how often clean data would be flagged
    read: list[str]
    left_out: list[str]
    warnings: list[str]


def summarise(findings: Findings) -> Summary:
    """Return what was found, read and left out."""
    alerts, patterns, warnings = [], [], []
    for part in findings.parts:
        prefix = "" if part.group is None else f"Group {part.group!r}: "
        alerts += [prefix + text for text in _excess(part)]
        warnings += [prefix + text for text in part.model.warnings]
        patterns += [prefix + text for text in part.diagnosis.remarks]
    alerts += [code.notice() for code in findings.codes]
    read = list(findings.sheet.notes)
    if findings.reference:
        read += [
            f"In the reference: {note}" for note in findings.reference.notes if note not in read
        ]
    return Summary(
        alerts=alerts,
        found=[*_fitted(findings), *_flagged(findings), _changed(findings)],
        skipped=_skipped(findings),
        patterns=patterns,
        method=list(dict.fromkeys(note for part in findings.parts for note in part.model.notes)),
        rates=[_false_alarm_rates(findings)],
        read=read,
        left_out=_left_out(left_out_columns(findings)),
        warnings=warnings,
    )


def left_out_columns(findings: Findings) -> dict[str, str]:
    """Return the reason for each column that was not fitted, in some group or in all."""
    reasons = dict(findings.sheet.left_out)
    for name in {name: None for part in findings.parts for name in part.model.left_out}:
        parts = [part for part in findings.parts if name in part.model.left_out]
        groups = f" (in {listed('group', (repr(part.group) for part in parts))})"
        reasons[name] = parts[0].model.left_out[name] + groups * bool(findings.by)
    return reasons


def method_name(findings: Findings) -> str:
    """Return the label of the estimator, or of both if small groups got another."""
    return " and ".join(dict.fromkeys(part.model.method.label for part in findings.parts))


def counted(count: int, noun: str) -> str:
    """Return "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _excess(part: Part) -> list[str]:
    """Say that too many rows are outlying, why, and what that means for imputed.csv."""
    level, texts = part.model.calibration.level, []

    def describe(diagnosis: Diagnosis, found: Assessment, subject: str) -> list[str]:
        count, n = int(found.outlying.sum()), len(found.outlying)
        share = f"{count:,} of {n:,} rows ({count / n:.0%}) are outlying, far more than the "
        share += f"{percent(1 - level)} that clean data would give."
        if diagnosis.causes:
            return [
                f"The model does not fit {subject}: {share} {diagnosis.causes[0]}",
                *diagnosis.causes[1:],
            ]
        return [
            f"The model may not fit {subject}: {share} No skew, group or run explains them, so "
            "either many cells are wrong or the data are far from normal. If those cells are true "
            "values, it is unsafe to use their replacements in imputed.csv."
        ]

    reference = part.reference_diagnosis
    if reference and reference.is_excessive:
        texts += describe(reference, part.model.assessment, "the reference")
    if part.diagnosis.is_excessive:
        subject = "the new rows" if reference else "this table" if part.group is None else "it"
        texts += describe(part.diagnosis, part.assessment, subject)
    if part.is_misfit:
        texts.append(
            "It would be unsafe to rewrite the rows that are outlying or have a flagged cell, so "
            "imputed.csv leaves them as they were."
        )
    return texts


def _fitted(findings: Findings) -> list[str]:
    parts, by = findings.parts, findings.by
    rows = counted(sum(len(part.model.table) for part in parts), "row")
    columns = counted(len({name for part in parts for name in part.table}), "usable column")
    groups = f", in {counted(len(parts), 'group')} of {by!r}" if by else ""
    missing = counted(sum(part.table.isna().to_numpy().sum() for part in parts), "missing cell")
    start = f"{method_name(findings)} was fitted to {rows} and {columns}"
    if findings.reference is None:
        return [f"{start}{groups}, with {missing}."]
    judged = counted(sum(len(part.table) for part in parts), "new row")
    return [f"{start} of the reference{groups}. It judged {judged}, with {missing}."]


def _flagged(findings: Findings) -> list[str]:
    rows, flagged = findings.rows, len(findings.cells)
    observed = sum(part.table.count().sum() for part in findings.parts)
    cells = f"{flagged:,} ({flagged / observed:.1%})" if flagged else "None"
    outlying, whole = rows["outlying"].sum(), rows["whole_row"].sum()
    kinds = f": {outlying - whole:,} for a few cells, {whole:,} as a whole" if outlying else ""
    judged = sum(len(part.table) for part in findings.parts)
    verb = "is" if outlying == 1 else "are"
    sentence = f"{outlying:,} of the {judged:,} rows {verb} outlying{kinds}."
    if judged == 1:
        sentence = "The row is outlying." if outlying else "The row is not outlying."
    return [f"{cells} of the cells contradict their row. {sentence}"]


def _changed(findings: Findings) -> str:
    reasons = findings.changes["reason"].value_counts()
    actions = [
        f"{verb} {counted(reasons[reason], reason + ' cell')}"
        for verb, reason in [("replaces", "flagged"), ("fills in", "missing")]
        if reasons[reason]
    ]
    text = f"imputed.csv {' and '.join(actions)}, which changes.csv lists."
    if not actions:
        text = "imputed.csv changes no cell."
    rows = findings.rows
    if sparse := (rows["left_alone"] & (rows["cells_missing"] > 0)).sum():
        text += f" The missing cells of {counted(sparse, 'row')} stay empty."
    if any(part.is_misfit for part in findings.parts):
        return text
    beyond_repair = sum(part.assessment.beyond_repair.sum() for part in findings.parts)
    if beyond_repair:
        text += (
            f" It leaves alone {counted(beyond_repair, 'outlying row')} whose extreme cells agree "
            "with each other, or whose cells are mostly flagged."
        )
    return text


def _skipped(findings: Findings) -> list[str]:
    sizes = findings.rows["group"].value_counts() if findings.skipped else {}
    texts = [
        f"Group {group!r} is passed through unchanged. {reason}"
        if group
        else f"Passed through unchanged: {counted(sizes[''], 'row')} without a {findings.by!r}."
        for group, reason in findings.skipped.items()
    ]
    if len(texts) <= 5:
        return texts
    groups = listed("Group", map(repr, findings.skipped))
    return [f"{groups} cannot be fitted, and are passed through unchanged. For one: {texts[0]}"]


def _left_out(reasons: dict[str, str]) -> list[str]:
    """Write one sentence for all the columns whose reasons differ only in their details."""

    def kind(name: str) -> str:
        return re.split(r", such as| \(|: ", reasons[name])[0]

    sentences = []
    for reason, group in itertools.groupby(sorted(reasons, key=kind), kind):
        names = list(group)
        if len(names) == 1 or any("(in group" in reasons[name] for name in names[:10]):
            sentences += [f"{name!r}: {reasons[name]}." for name in names]
        else:
            each = "each " * reason.startswith(("is ", "has "))
            sentences.append(f"{listed('Column', map(repr, names))}: {each}{reason}.")
    return sentences


def _false_alarm_rates(findings: Findings) -> str:
    calibration = findings.parts[0].model.calibration
    rates = (
        f"In clean normal data about {percent(CELL_RATE)} of the cells and "
        f"{percent(1 - calibration.level)} of the rows would be flagged"
    )
    if findings.by or findings.reference:
        kind = "new rows" if findings.reference else "each group"
        return f"{rates}: the cut-offs are those for {kind}."
    if calibration.regularised is not None:
        return f"{rates}: the cut-offs are calibrated on simulated tables with the same factors."
    if calibration.chi2_rate is None:
        return f"{rates}, by chi-square cut-offs."
    return (
        f"{rates}: the cut-offs are calibrated on {calibration.simulated_rows:,} simulated rows, "
        f"of which the usual chi-square one flagged {calibration.chi2_rate:.1%}."
    )
