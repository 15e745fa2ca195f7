# The orthogonalised Gnanadesikan-Kettenring estimator, from the package rrcov.
estimate <- function(X, ...) {
  fit <- rrcov::CovOgk(X, ...)
  list(covariance = fit@cov, location = fit@center)
}
