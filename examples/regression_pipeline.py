"""Mend the bad cells of the predictors inside a cross-validated regression."""

import numpy as np
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import tsgs

rng = np.random.default_rng(0)
X = rng.multivariate_normal(np.zeros(5), 0.8 + 0.2 * np.eye(5), size=500)
y = X.sum(axis=1) + rng.normal(size=500)
X[rng.random(X.shape) < 0.05] = 25  # a fifth of the rows get a bad cell

models = {
    "plain": LinearRegression(),
    "mended": make_pipeline(tsgs.CellImputer(), LinearRegression()),
}
scores = {name: cross_val_score(model, X, y).mean() for name, model in models.items()}
for name, score in scores.items():
    print(f"{name}: R² = {score:.2f}")
