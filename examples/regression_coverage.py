"""A study with no covariance in it: the bias, RMSE and coverage of a regression's slope."""

import numpy as np
from scipy import stats

import tsgs


def regression(n, p, rng):
    predictors, beta = rng.standard_normal((n, p - 1)), np.arange(1.0, p)
    y = predictors @ beta + rng.standard_normal(n)
    return {"X": np.column_stack([predictors, y]), "true_coefficients": beta}


def least_squares(X):
    A, y = X[:, :-1], X[:, -1]
    b, (squares,), *_ = np.linalg.lstsq(A, y)
    df = len(y) - len(b)
    reach = stats.t.ppf(0.975, df) * np.sqrt(squares / df * np.linalg.inv(A.T @ A).diagonal())
    return {"coefficients": b, "lower": b - reach, "upper": b + reach}


def slope(coefficients, lower, upper, true_coefficients):
    beta = true_coefficients[0]
    return {"error": coefficients[0] - beta, "coverage": lower[0] <= beta <= upper[0]}


slope.target = {"error": 0, "coverage": 0.95}

blocks = {"distribution": regression, "estimators": least_squares, "metrics": slope}
study = tsgs.run_study(**blocks, p=3, n=50, contamination=["clean", "icm"], k=6, replicates=200)
errors = tsgs.table(study, "slope.error", statistic=["mean", "rms"])  # the bias and the RMSE
coverage = tsgs.table(study, "slope.coverage")
print(errors.round(2), coverage, sep="\n")
