"""What a study found, in a sentence or two."""

from tsgs.core.formatting import number
from tsgs.report.study.tables import MetricTables


def finding(tables: MetricTables) -> str:
    """Say which estimators are best on the designs of a study, by one metric."""
    cells = tables.cells
    means = cells["mean"].dropna()
    if means.empty:
        return f"No fit gave a {tables.title}."
    if "mark" not in cells or not (cells["mark"] == "best").any():
        spread = " to ".join(dict.fromkeys(number(end, 2) for end in (means.min(), means.max())))
        return f"The {tables.statistic} of {', '.join(cells['series'].unique())} is {spread}."
    (leader, most), *others = cells.loc[cells["mark"] == "best", "series"].value_counts().items()
    count = len(tables.designs(cells).keys)
    where = f" in {most} of the {count} designs" if count > 1 else ""
    clauses = [f"{leader} is best{where}", *(f"{name} in {wins}" for name, wins in others[:2])]
    if others:
        clauses[-1] = f"and {clauses[-1]}"
    text = f"By the {tables.statistic}, {', '.join(clauses)}."
    if not where and len(tied := cells.loc[cells["mark"] == "tied", "series"]):
        return f"{text} Not distinguishably worse: {', '.join(tied)}."
    if where and tables.ratios is not None:
        highest = tables.standings(tables.ratios)["highest_ratio"].dropna()
        if len(highest) and highest.min() > 1:
            text += (
                f" {highest.idxmin()} stays closest to the best: on these designs it is at most "
                f"{number(highest.min(), 2)} times worse."
            )
    return text
