# The MM-estimator, from the package rrcov.
estimate <- function(X, ...) {
  if (anyNA(X)) warning("Rows with missing cells are left out.")
  fit <- rrcov::CovMMest(na.omit(X), ...)
  list(covariance = fit@cov, location = fit@center)
}
