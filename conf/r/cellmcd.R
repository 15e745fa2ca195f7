# The cellwise MCD, from the package cellWise.
estimate <- function(X, ...) {
  fit <- cellWise::cellMCD(X, checkPars = list(silent = TRUE), ...)
  list(covariance = fit$S, location = fit$mu, flagged = fit$W == 0 & !is.na(X))
}
