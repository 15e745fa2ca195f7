# Table 1 and Figures 1 and 2 of the paper: LRT distance against the size of the outliers.
p: [10, 20]
contamination: [icm, thcm]
contamination.icm.exact: false  # each cell is bad independently, as the paper defines ICM
fraction: [0.05, 0.1]
k: range(1,101)
estimators: [mle, mcd, fs, mve_s, hsd, snipem, tsgs]
# As the paper ran them. The defaults are better: see docs/reproduction.md.
estimator.mcd._preset_: {consistency: observed}
estimator.tsgs._preset_: {refine: false}
report:
  worst_lrt:
    file: table1
    number: Table 1
    cap: 500
  lrt_icm: {file: figure1, number: Figure 1}
  lrt_thcm: {file: figure2, number: Figure 2, without: [MLE]}
  prefix: robustness
  omit: [ranking]
