# The deterministic MCD, from the package rrcov.
estimate <- function(X, ...) {
  if (anyNA(X)) warning("Rows with missing cells are left out.")
  fit <- rrcov::CovMcd(na.omit(X), nsamp = "deterministic", ...)
  list(covariance = fit@cov, location = fit@center)
}
