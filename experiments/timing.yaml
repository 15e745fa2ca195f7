# Table 4 of the paper: CPU time of one 2SGS fit.
replicates: 250
p: range(5,36,5)
n_per_p: [10, 20]
contamination: [icm_random_k, thcm_random_k]
fraction: 0.1
estimators: [tsgs]
estimator.tsgs._preset_: {refine: false}  # as the paper ran it
metrics: [cpu_time]
report:
  mean_cpu_time:
    file: table4
    number: Table 4
    title: Mean CPU seconds of one fit
    by_size: true
    note: >-
      Compilation is not counted. The paper's times are R's on another machine, a 2.8 GHz Xeon, so
      they show only the scale.
  prefix: timing
  omit: [ranking, figures]
