import numpy as np
import pytest
from helpers import CASE_NAMES, case, cells, normal_sample
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.stats import halfnorm

import tsgs


@given(st.integers(0, 2**32), st.integers(5, 200), st.sampled_from([0.8, 0.95, 0.99]))
def test_the_papers_formula(seed, n, alpha):
    x = np.random.default_rng(seed).standard_t(5, n)
    z = np.abs(x - np.median(x))
    z /= 1.4826 * np.median(z)
    ordered = np.sort(z)
    gaps = (n * halfnorm.cdf(ordered) - np.arange(n))[ordered >= halfnorm.ppf(alpha)]
    assume(not 7.5 < z.max() < 9)  # where the tail rounds to zero, and the floor hangs on that
    count = int(gaps.max(initial=0))
    flags = tsgs.filter_cells(np.r_[x, np.nan][:, None], alpha=alpha)[:, 0]
    assert set(np.flatnonzero(flags)) == set(np.argsort(z)[n - count :])


def test_tied_cells_are_flagged_by_rank():
    x = np.r_[np.linspace(-1.5, 1.5, 90), [4.0] * 10]
    assert tsgs.filter_cells(x[:, None]).sum() == 9  # floor(10 - 100 P(|Z| > z))
    x[90:] = 100
    assert tsgs.filter_cells(x[:, None]).sum() == 10


def test_the_flagged_share_of_clean_data_falls_with_n():
    shares = [tsgs.filter_cells(normal_sample(n, 20)[0]).mean() for n in (100, 2000, 40_000)]
    assert shares[0] > 2 * shares[1] > 4 * shares[2]


@pytest.mark.parametrize(
    ("name", "key", "overlap"),
    [
        ("UF", "univariate_filter", 1),
        ("UBF", "bivariate_filter", 0.95),
        ("DDC", "ddc_filter", 0.85),
    ],
)
def test_overlap_with_the_r_packages(name, key, overlap):
    shared = either = 0
    for X, reference in map(case, CASE_NAMES):
        ours, theirs = cells(tsgs.filter_cells(X, name)), set(map(tuple, reference[key]))
        shared, either = shared + len(ours & theirs), either + len(ours | theirs)
    assert shared / either >= overlap


def test_ubf_ddc_flags_what_both_flag():
    X, _ = case("missing")
    both = tsgs.filter_cells(X, "UBF") & tsgs.filter_cells(X, "DDC")
    assert_array_equal(tsgs.filter_cells(X, "UBF-DDC"), both)


@pytest.mark.parametrize("options", [{"filter": "GY"}, {"alpha": 1}])
def test_wrong_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        tsgs.filter_cells(np.eye(3), **options)
