# The MM-estimator, from the package rrcov, which reads bdp only if it is also given a control.
estimate <- function(X, ...) {
  if (anyNA(X)) warning("Rows with missing cells are left out.")
  fit <- rrcov::CovMMest(na.omit(X), ..., control = rrcov::CovControlMMest())
  list(covariance = fit@cov, location = fit@center)
}
