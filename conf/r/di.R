# The detection-imputation estimator, from the package cellWise.
estimate <- function(X, ...) {
  fit <- cellWise::DI(X, checkPars = list(silent = TRUE), ...)
  flagged <- array(seq_along(X) %in% fit$indcells, dim(X))
  list(covariance = fit$cov, location = fit$center, flagged = flagged & !is.na(X))
}
