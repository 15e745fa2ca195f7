# The design of Raymaekers and Rousseeuw's paper on the cellMCD (arXiv:2207.13493), with the
# generators of the R package cellWise. cellmcd_design.yaml runs it.
correlation <- function(p, type = "A09") cellWise::generateCorMat(p, type)

contamination <- function(X, truth, fraction, k) {
  made <- cellWise::generateData(
    nrow(X), ncol(X), rep(0, ncol(X)), truth, fraction, k, "cellwiseStructured"
  )
  X[made$indcells] <- made$X[made$indcells]
  X
}
