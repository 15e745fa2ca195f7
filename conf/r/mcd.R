# The reweighted MCD, from the package rrcov. Its other parameters affect only the deterministic MCD.
estimate <- function(X, alpha = 0.5, nsamp = 500, raw.only = FALSE, use.correction = TRUE) {
  if (anyNA(X)) warning("Rows with missing cells are left out.")
  fit <- rrcov::CovMcd(
    na.omit(X), alpha = alpha, nsamp = nsamp, raw.only = raw.only, use.correction = use.correction
  )
  list(covariance = fit@cov, location = fit@center)
}
