"""Means, covariances, distances and the EM algorithm, with missing cells."""
