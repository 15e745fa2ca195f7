# The S-estimators of the package rrcov.
estimate <- function(X, method) {
  fit <- rrcov::CovSest(X, method = method)
  list(covariance = fit@cov, location = fit@center)
}
