# Structured bad cells, after the design of the cellMCD paper (arXiv:2207.13493).
replicates: 40
focus: worst
cases:
  - {p: 10, n: 100}
  - {p: 20, n: 400}
  - {p: 40, n: 800}
correlation: [alyz, a09]
contamination: structured
fraction: [0.1, 0.2]
k: range(1,11)
estimators: [tsgs, gre_c, cellmcd, cellmix]
