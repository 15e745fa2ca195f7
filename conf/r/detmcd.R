# The deterministic MCD, from the package robustbase. rrcov's CovMcd would drop some parameters.
estimate <- function(X, alpha = 0.5, maxcsteps = 200, scalefn = "hrv2012", raw.only = FALSE,
                     use.correction = TRUE) {
  if (anyNA(X)) warning("Rows with missing cells are left out.")
  fit <- robustbase::covMcd(
    na.omit(X), nsamp = "deterministic", alpha = alpha, maxcsteps = maxcsteps, scalefn = scalefn,
    use.correction = use.correction
  )
  if (raw.only) return(list(covariance = fit$raw.cov, location = fit$raw.center))
  list(covariance = fit$cov, location = fit$center)
}
