# The detection-imputation estimator, from the package cellWise.
estimate <- function(X, ...) {
  fit <- cellWise::DI(X, checkPars = list(silent = TRUE), ...)
  used <- fit$checkDataSet_out$rowInAnalysis  # it leaves out rows with missing cells
  if (length(used) < nrow(X)) warning("Rows with missing cells are left out.")
  flagged <- array(FALSE, dim(X))
  flagged[used, ] <- seq_along(fit$Zres) %in% fit$indcells
  list(covariance = fit$cov, location = fit$center, flagged = flagged & !is.na(X))
}
