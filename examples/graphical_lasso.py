"""The graphical lasso on top of any estimator: the error of its precision, and of its zeros."""

import numpy as np
from sklearn.covariance import graphical_lasso

import tsgs


def lasso(X, base="TSGS", penalty=0.1):
    covariance = getattr(tsgs, base)().fit(X).covariance_
    return {"precision": graphical_lasso(covariance, penalty)[1]}


def zeros(precision, true_precision):
    """The shares of the true zeros that are found, and of the true edges that are kept."""
    pairs = np.triu_indices_from(precision, 1)
    is_edge, is_kept = np.abs(true_precision[pairs]) > 1e-8, precision[pairs] != 0
    return {"found": np.mean(~is_kept[~is_edge]), "kept": np.mean(is_kept[is_edge])}


zeros.higher_is_better = True

study = tsgs.run_study(
    "p=6",
    "correlation=ar1",  # its inverse is zero except beside the diagonal
    "correlation.rho=0.5",
    "estimator.lasso.base=MLE,MCD,TSGS",
    estimators=lasso,
    metrics=["precision_error", zeros],
    contamination=["clean", "icm"],
    n=200,
    k=8,
    replicates=20,
)
table = tsgs.table(study, ["precision_error", "zeros.found", "zeros.kept"])
print(table.round(2))
