# The orthogonalised Gnanadesikan-Kettenring estimator, from the package rrcov, made consistent.
estimate <- function(X, niter = 2, beta = 0.9) {
  if (anyNA(X)) warning("Rows with missing cells are left out.")
  fit <- rrcov::CovOgk(na.omit(X), niter = niter, beta = beta)
  # The package returns the plain covariance of the central share beta of normal rows.
  factor <- beta / pchisq(qchisq(beta, ncol(X)), ncol(X) + 2)
  list(covariance = factor * fit@cov, location = fit@center)
}
