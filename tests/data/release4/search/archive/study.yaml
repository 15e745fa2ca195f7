#
seed: 0
replicates: 5
p: 3
n: null
correlation: [random]
distribution: [normal]
contamination: [thcm]
fraction: 0.1
k: ['interval(1, 20)']
missing: 0.0
estimators: [mle, mcd]
metrics: [lrt]
statistic: mean
baseline: mle
timeout: 3600
keep_estimates: false
focus: null
budget: 100
cases: null
report: {}
