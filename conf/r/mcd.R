# The reweighted MCD, from the package rrcov.
estimate <- function(X, ...) {
  if (anyNA(X)) warning("Rows with missing cells are left out.")
  fit <- rrcov::CovMcd(na.omit(X), ...)
  list(covariance = fit@cov, location = fit@center)
}
