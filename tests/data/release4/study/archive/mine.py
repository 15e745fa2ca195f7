import numpy as np


def shrunk(X, weight=0.1):
    S = np.cov(X.T)
    return (1 - weight) * S + weight * np.diag(S.diagonal())


def spike(X, fraction, k, rng):
    X[rng.random(len(X)) < fraction, 0] += k
    return X


def spread(S, T):
    ratios = S.diagonal() / T.diagonal()
    return {"low": ratios.min(), "high": ratios.max()}
