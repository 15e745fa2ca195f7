# The deterministic MCD, from the package rrcov.
estimate <- function(X, ...) {
  fit <- rrcov::CovMcd(X, nsamp = "deterministic", ...)
  list(covariance = fit@cov, location = fit@center)
}
