# The regularised MCD, from the package rrcov.
estimate <- function(X, alpha = 0.75, ...) {
  fit <- rrcov::CovMrcd(X, alpha = alpha, ...)
  list(covariance = fit@cov, location = fit@center)
}
