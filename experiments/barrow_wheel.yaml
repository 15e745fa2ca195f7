# Figure 3 of the paper: LRT distance under barrow wheel outliers.
p: [10, 20]
contamination: barrow_wheel
fraction: [0.05, 0.1]
estimators: [mcd, fs, mve_s, tsgs]
# As the paper ran them. The defaults are better: see docs/reproduction.md.
estimator.mcd._preset_: {consistency: observed}
estimator.tsgs._preset_: {refine: false}
report:
  lrt_barrow_wheel: {file: figure3, number: Figure 3}
  mean_lrt: {title: Mean LRT distance under barrow wheel outliers}
  prefix: barrow_wheel
  omit: [ranking]
