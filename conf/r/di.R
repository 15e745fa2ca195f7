# The detection-imputation estimator, from the package cellWise.
estimate <- function(X, ...) {
  rownames(X) <- seq_len(nrow(X))  # the package leaves out rows with many missing cells
  fit <- cellWise::DI(X, checkPars = list(silent = TRUE), ...)
  used <- as.integer(rownames(fit$Zres))
  if (length(used) < nrow(X)) warning("Rows with many missing cells are left out.")
  flagged <- array(FALSE, dim(X))
  flagged[used, ] <- seq_along(fit$Zres) %in% fit$indcells
  list(covariance = fit$cov, location = fit$center, flagged = flagged & !is.na(X))
}
