# The paper's filter and then GSE, from the package GSE. It sizes the scatter by the median distance.
estimate <- function(X, filter = "UF", method = "bisquare", init = "emve", ...) {
  fit <- GSE::TSGS(X, filter = filter, method = method, init = init, ...)
  list(covariance = fit@S, location = fit@mu, flagged = is.na(fit@xf) & !is.na(X))
}
