# The R packages on some points of the paper's design, under the labels of our estimators.
estimators: [r_two_step, r_tsgs, r_cellmcd, r_mcd, r_fs, r_mve_s]
estimator:
  r_two_step: {_target_: two_step.R, label: 2SGS}
  r_tsgs: {filter: UBF-DDC, method: rocke, init: emve_c, label: GRE-C}
  r_cellmcd: {label: cellMCD}
  r_mcd: {label: MCD}
  r_fs: {_target_: s_estimate.R, method: sfast, label: FS}
  r_mve_s: {_target_: s_estimate.R, method: bisquare, label: MVE-S}
replicates: 24
fraction: 0.1
cases:
  - {p: 10, contamination: clean}
  - {p: 10, contamination: icm, k: [1, 2, 3, 100]}
  - {p: 10, contamination: thcm, k: [4, 6, 8, 13]}
  - {p: 20, contamination: icm, k: 2}
  - {p: 20, contamination: thcm, k: 14}
