# The regularised MCD, from the package rrcov.
estimate <- function(X, alpha = 0.75, ...) {
  if (anyNA(X)) warning("Rows with missing cells are left out.")
  fit <- rrcov::CovMrcd(na.omit(X), alpha = alpha, ...)
  list(covariance = fit@cov, location = fit@center)
}
