# The MM-estimator, from the package rrcov.
estimate <- function(X, ...) {
  fit <- rrcov::CovMMest(X, ...)
  list(covariance = fit@cov, location = fit@center)
}
