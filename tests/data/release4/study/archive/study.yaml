# Plug-ins, cases, and the contaminations whose samples have changed since.
seed: 0
replicates: 3
p: 3
n: null
correlation: [random]
distribution: [normal]
contamination: [icm, thcm]
fraction: 0.1
k: [2, 9]
missing: 0.0
estimators: [mle, mcd, tsgs, mine.shrunk]
metrics: [lrt, mine.spread]
statistic: mean
baseline: mle
timeout: 3600
keep_estimates: true
focus: null
budget: 2000
estimator.mine.shrunk.weight: [0.1, 0.5]
cases:
- name: normal
  contamination: [structured, mine.spike, clean]
- name: skewed
  distribution: [lognormal]
  contamination: [icm, thcm, structured, cluster, mixed]
  k: 4
report: {}
