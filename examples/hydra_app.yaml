columns: 4
study:
  p: ${columns}
  contamination: icm
  k: [2, 20]
  replicates: 10
  estimators: [mle, tsgs]
