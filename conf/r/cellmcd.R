# The cellwise MCD, from the package cellWise.
estimate <- function(X, ...) {
  rownames(X) <- seq_len(nrow(X))  # the package leaves out rows with many missing cells
  fit <- cellWise::cellMCD(X, checkPars = list(silent = TRUE), ...)
  used <- as.integer(rownames(fit$W))
  if (length(used) < nrow(X)) warning("Rows with many missing cells are left out.")
  flagged <- array(FALSE, dim(X))
  flagged[used, ] <- fit$W == 0
  list(covariance = fit$S, location = fit$mu, flagged = flagged & !is.na(X))
}
