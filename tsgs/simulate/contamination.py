"""Contamination models.

Each takes the clean table X, which it may change, and by name any of `truth`, `true_location`,
`fraction`, `k`, `jitter` and `rng`. It returns the table; or the table, its true scatter and its
true location. The size k is always measured from the true location.
"""

import numpy as np
from numpy.random import Generator

from tsgs.core.arrays import Floats, Mask


def clean(X: Floats) -> Floats:
    """Leave the table as it is."""
    return X


def icm(
    X: Floats,
    fraction: float,
    k: float,
    rng: Generator,
    jitter: float = 0.0,
    exact: bool = True,
    by_column: bool = False,
    signs: bool = False,
    diffuse: bool = False,
    column_values: bool = False,
    column_share: float = 1.0,
    add: bool = False,
    true_location: Floats | float = 0.0,
) -> Floats:
    """Put a fraction of the cells k above the location; unless `exact`, each with that chance.

    With `by_column`, every column has the same number of them, whatever `exact` says; with
    `column_share`, only the first columns have any, each at that fraction. The value gets a random
    sign with `signs`, is drawn from N(0, k^2) with `diffuse`, and from k U(-1.5, 1.5) for each
    column with `column_values`. With `add`, it is added to the cell.
    """
    _check_switches(exact=exact, by_column=by_column, signs=signs, diffuse=diffuse)
    _check_switches(column_values=column_values, add=add)
    if not 0 < column_share <= 1:
        raise ValueError(f"column_share must be above 0 and at most 1, not {column_share}.")
    width = max(round(column_share * X.shape[1]), 1)
    part = X[:, :width]
    if by_column:
        cells = np.flatnonzero(_cells_by_column(part, fraction, rng))
    elif exact:
        cells = _choose(part.size, fraction, rng)
    else:
        cells = np.flatnonzero(rng.random(part.size) < fraction)
    noise, values = rng.standard_normal(len(cells)), np.full(len(cells), float(k))
    if signs:
        values *= rng.choice([-1, 1], len(cells))
    if diffuse:
        values *= rng.standard_normal(len(cells))
    if column_values:
        values *= np.take(rng.uniform(-1.5, 1.5, width), cells % width)
    values += part.flat[cells] if add else (np.zeros(X.shape[1]) + true_location)[cells % width]
    part.flat[cells] = values + jitter * noise
    return X


def _icm_caption(exact: bool = True, by_column: bool = False, **others: object) -> str:
    if exact or by_column:
        return "ICM has an exact count of bad cells."
    return "In ICM each cell is bad independently."


icm.caption = _icm_caption  # type: ignore[attr-defined]


def borrowed(X: Floats, fraction: float, rng: Generator) -> Floats:
    """Give a fraction of the cells the value of the same column in another row.

    No look at one column can see these errors.
    """
    rows, columns = np.unravel_index(_choose(X.size, fraction, rng), X.shape)
    others = (rows + rng.integers(1, len(X), len(rows))) % len(X)
    X[rows, columns] = X[others, columns]
    return X


def structured(
    X: Floats,
    truth: Floats,
    fraction: float,
    k: float,
    rng: Generator,
    jitter: float = 0.0,
    signs: bool = True,
    true_location: Floats | float = 0.0,
) -> Floats:
    """Move each row's bad cells K to distance k sqrt(|K|), along their direction of least variance.

    Every column has the same number of bad cells. Together they can each be ordinary in their
    column. This is the model of `generateData` in the R package cellWise. Each row's cells go to
    a random side; without `signs`, to that on which the first of them is above the location.
    """
    _check_switches(signs=signs)
    bad, location = _cells_by_column(X, fraction, rng), np.broadcast_to(true_location, len(truth))
    sizes = k * rng.choice([-1, 1], len(X)) if signs else np.full(len(X), k)
    for row, cells, size in zip(X, bad, sizes, strict=True):
        if cells.any():
            v = _eigenvector(truth[np.ix_(cells, cells)])
            row[cells] = location[cells] + size * np.sqrt(cells.sum()) * v
    X[bad] += jitter * rng.standard_normal(bad.sum())
    return X


def thcm(
    X: Floats,
    truth: Floats,
    fraction: float,
    k: float,
    rng: Generator,
    jitter: float = 0.0,
    signs: bool = False,
    true_location: Floats | float = 0.0,
) -> Floats:
    """Move a fraction of the rows to distance k along the direction of least variance.

    With `signs`, they go to either side in turn.
    """
    _check_switches(signs=signs)
    v, rows = _eigenvector(truth), _choose(len(X), fraction, rng)
    X[rows] = k * v + jitter * rng.standard_normal((len(rows), len(v)))
    if signs:
        X[rows[1::2]] *= -1
    X[rows] += true_location
    return X


def shift(
    X: Floats,
    truth: Floats,
    fraction: float,
    k: float,
    rng: Generator,
    groups: int = 1,
    spread: float = 1.0,
    true_location: Floats | float = 0.0,
) -> Floats:
    """Make a fraction of the rows a second population, at distance k in a random direction.

    They keep their own noise, times `spread`. With `groups`, there are so many populations.
    """
    _check_groups(groups)
    rows = _choose(len(X), fraction, rng)
    for group in range(groups):
        u = rng.standard_normal(len(truth))
        members = rows[group::groups]
        X[members] = spread * X[members] + k * u / np.sqrt(u @ np.linalg.solve(truth, u))
    X[rows] += (1 - spread) * true_location
    return X


def cluster(
    X: Floats,
    truth: Floats,
    fraction: float,
    k: float,
    rng: Generator,
    spread: float = 0.0,
    line: float = 0.0,
    direction: float = 0.0,
    groups: int = 1,
    plane: bool = False,
    true_location: Floats | float = 0.0,
) -> Floats:
    """Replace a fraction of the rows x by spread x + k (sqrt(1 - line^2) + line z) v.

    The origin is the true location, and z is standard normal, so `line` goes from a point (0) to a
    line through the centre (1). v is an eigenvector of the truth at distance 1, from that of least
    variance (`direction` 0) to that of most (1). Further `groups` take random directions. With
    `plane`, the rows also spread by k line z along the next eigenvector. The defaults are THCM.
    """
    _check_groups(groups)
    _check_switches(plane=plane)
    for name, value in [("line", line), ("direction", direction)]:
        if not 0 <= value <= 1:
            raise ValueError(f"{name} must lie between 0 and 1, not {value}.")
    if not spread >= 0:
        raise ValueError(f"spread must be at least 0, not {spread}.")
    rows = _choose(len(X), fraction, rng)
    t = k * (np.sqrt(1 - line**2) + line * rng.standard_normal(len(rows)))
    position = round(direction * (len(truth) - 1))
    v = _eigenvector(truth, position)
    for group in range(groups):
        if group:
            u = rng.standard_normal(len(truth))
            v = u / np.sqrt(u @ np.linalg.solve(truth, u))
        members = rows[group::groups]
        X[members] = spread * X[members] + np.outer(t[group::groups], v)
    if plane:
        second = _eigenvector(truth, abs(position - 1))
        X[rows] += np.outer(k * line * rng.standard_normal(len(rows)), second)
    X[rows] += (1 - spread) * true_location
    return X


def _cluster_in_words(
    spread: float = 0.0,
    line: float = 0.0,
    direction: float = 0.0,
    groups: int = 1,
    plane: bool = False,
) -> str:
    shapes = [(0.1, "point"), (0.7, "tight group"), (1.4, "second population"), (np.inf, "cloud")]
    shape = next(name for limit, name in shapes if spread < limit)
    if line > 0.25:
        shape = "line through the centre" if line > 0.75 else "streak"
        shape = "plane" if plane else shape
    variance = "low" if direction < 1 / 3 else "middling" if direction < 2 / 3 else "high"
    others = f", and {groups - 1} more at random" if groups > 1 else ""
    return f"a {shape} in a direction of {variance} variance{others}"


cluster.in_words = _cluster_in_words  # type: ignore[attr-defined]


def mixed(
    X: Floats,
    truth: Floats,
    fraction: float,
    k: float,
    rng: Generator,
    jitter: float = 0.0,
    casewise_share: float = 0.5,
    true_location: Floats | float = 0.0,
) -> Floats:
    """Split the fraction between casewise outliers and cellwise ones in the other rows."""
    if not 0 <= casewise_share <= 1:
        raise ValueError(f"casewise_share must lie between 0 and 1, not {casewise_share}.")
    casewise = thcm(
        X.copy(), truth, fraction * casewise_share, k, rng, jitter, true_location=true_location
    )
    others = (casewise == X).all(axis=1)
    cell_fraction = fraction * (1 - casewise_share) * len(X) / max(others.sum(), 1)
    casewise[others] = icm(X[others], cell_fraction, k, rng, jitter, true_location=true_location)
    return casewise


def icm_random_k(
    X: Floats,
    fraction: float,
    rng: Generator,
    k_max: float = 6,
    true_location: Floats | float = 0.0,
) -> Floats:
    """Set a fraction of the cells to one k, drawn from U(0, k_max)."""
    return icm(X, fraction, rng.uniform(0, k_max), rng, true_location=true_location)


def thcm_random_k(
    X: Floats,
    truth: Floats,
    fraction: float,
    rng: Generator,
    k_max: float = 20,
    true_location: Floats | float = 0.0,
) -> Floats:
    """Move a fraction of the rows to one distance k, drawn from U(0, k_max)."""
    return thcm(X, truth, fraction, rng.uniform(0, k_max), rng, true_location=true_location)


def barrow_wheel(X: Floats, fraction: float, rng: Generator) -> tuple[Floats, Floats, Floats]:
    """Draw a flat wheel of good rows with outliers on its axle (Stahel and Maechler 2009).

    Only the shape of X is used.
    """
    n, p = X.shape
    good = round((1 - fraction) * n)
    deviations = np.r_[0.05, np.ones(p - 1)]
    X = rng.standard_normal((n, p))
    X[:good] *= deviations
    X[good:] *= 0.1
    X[good:, 0] = rng.choice([-1, 1], n - good) * np.sqrt(rng.chisquare(p - 1, n - good))
    # This reflection takes the first axis to (1, ..., 1) / sqrt(p). The other axes are
    # exchangeable, so it gives the same distribution as a rotation.
    mirror = np.eye(p)[0] - 1 / np.sqrt(p)
    turn = np.eye(p) - 2 * np.outer(mirror, mirror) / (mirror @ mirror)
    X = X @ turn
    spread = X.std(axis=0, ddof=1)
    truth = (turn * deviations**2) @ turn / np.outer(spread, spread)
    centre = X.mean(axis=0)
    return (X - centre) / spread, truth, -centre / spread


def _choose(count: int, fraction: float, rng: Generator) -> np.ndarray:
    # The small addition guards the floor: 0.29 * 100 is 28.999...
    return rng.permutation(count)[: int(fraction * count + 1e-9)]


def _cells_by_column(X: Floats, fraction: float, rng: Generator) -> Mask:
    bad = np.zeros(X.shape, bool)
    for column in bad.T:
        column[_choose(len(X), fraction, rng)] = True
    return bad


def _eigenvector(scatter: Floats, position: int = 0) -> Floats:
    """Return the point at distance 1 along an eigenvector, counted from that of least variance.

    LAPACK builds differ in its sign and, where eigenvalues tie, in the basis of their eigenspace.
    So that basis is made anew, from the coordinate axes by Gram and Schmidt's process.
    """
    values, vectors = np.linalg.eigh(scatter)
    value = values[position]
    (tied,) = np.nonzero(np.abs(values - value) <= 1e-8 * value + 1e-13 * values[-1])
    v = vectors[:, position]
    if len(tied) > 1:
        projector = vectors[:, tied] @ vectors[:, tied].T
        for _ in range(position - tied[0] + 1):
            axis = np.argmax(projector.diagonal() > 1e-8)  # the first with a part in what is left
            v = projector[axis] / np.sqrt(projector[axis, axis])
            projector -= np.outer(v, v)
    sign = np.sign(v[np.abs(v) > 1e-8 * np.abs(v).max()][0])
    return np.asarray(sign * np.sqrt(value) * v)


def _check_groups(groups: int) -> None:
    if not (isinstance(groups, int) and groups >= 1):
        raise ValueError(f"groups must be a positive whole number, not {groups!r}.")


def _check_switches(**switches: bool) -> None:
    for name, value in switches.items():
        if value not in (True, False):
            raise ValueError(f"{name} must be true or false, not {value!r}.")
