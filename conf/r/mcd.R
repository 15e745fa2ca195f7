# The reweighted MCD, from the package rrcov.
estimate <- function(X, ...) {
  fit <- rrcov::CovMcd(X, ...)
  list(covariance = fit@cov, location = fit@center)
}
