import pytest

PLUGINS = """
import warnings
import numpy as np
from helper import FACTOR

def scaled(X):
    return FACTOR * np.cov(X.T)
def with_location(X):
    return np.full(X.shape[1], 2.0), np.cov(X.T)
def vandal(X):
    covariance = np.cov(X.T)
    X[:] = 0
    return covariance
def noisy(X):
    return np.cov(X.T) * (1 + np.random.rand())
def moody(X):
    if X[0, 0] > 0:
        raise KeyError("bad day")
    warnings.warn("hmm")
    return np.cov(X.T)
def indefinite(X):
    return -np.cov(X.T)
def not_finite(X):
    return np.cov(X.T) * np.nan
def wrong_shape(X):
    return np.eye(2)
def quits(X):
    raise SystemExit(3)
def shift(X, k):
    X[0] += k
    return X
def banded(p, rho=0.3):
    return np.eye(p) + rho * (np.eye(p, k=1) + np.eye(p, k=-1))
def trace_error(S, T):
    S *= 2
    return np.trace(S / 2 - T)
"""


@pytest.fixture
def plugins(here):
    (here / "mine.py").write_text(PLUGINS)
    (here / "helper.py").write_text("FACTOR = 1\n")
    return here
