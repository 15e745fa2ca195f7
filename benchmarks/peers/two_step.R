# 2SGS as the paper defines it, around the GSE() of the package GSE. That package's own TSGS()
# repeats the filter and sizes the scatter by the median distance.

filtered <- function(x) {
  z <- abs(x - median(x)) / mad(x)
  rising <- sort(z)
  n <- length(x)
  excess <- (n - seq_len(n) + 1) - n * 2 * pnorm(-rising)
  count <- floor(max(0, excess[rising >= qnorm(0.975)]))
  replace(x, tail(order(z), count), NA)
}

rho <- function(u) 1 - pmax(1 - u, 0)^3

tuning <- function(k) {
  mean_rho <- function(c) integrate(function(d) rho(d / c) * dchisq(d, k), 0, Inf)$value
  uniroot(function(c) mean_rho(c) - 0.5, c(k, 10 * k), tol = 1e-8)$root
}

estimate <- function(X) {
  X <- apply(X, 2, filtered)
  X <- X[rowSums(!is.na(X)) > 0, ]
  fit <- GSE::GSE(X)
  d <- apply(X, 1, function(x) {
    seen <- !is.na(x)
    mahalanobis(x[seen], fit@mu[seen], fit@S[seen, seen, drop = FALSE])
  })
  c <- sapply(seq_len(ncol(X)), tuning)[rowSums(!is.na(X))]
  size <- uniroot(function(s) sum(c * (rho(d / (s * c)) - 0.5)), c(1e-3, 1e3), tol = 1e-10)$root
  list(covariance = size * fit@S, location = fit@mu)
}
