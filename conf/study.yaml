# The settings of every Monte Carlo study. A list, or a sweep such as range(1,21), runs each value.
seed: 0
replicates: 500
p: 10
n: null  # n_per_p * p
n_per_p: 10
correlation: random
distribution: normal
contamination: [icm, thcm]
fraction: 0.1
k: [1, 2, 3, 4, 6, 8, 10, 14, 20, 30, 50, 100]
jitter: 0.0  # standard deviation of normal noise on the outliers
missing: 0.0  # the chance of each cell to be missing
estimators: [mle, tsgs]
metrics: [lrt]
baseline: mle  # efficiency on clean data is relative to this estimator, if it is in the study
cases: null  # a list of settings of the data, each laid over the others
timeout: 3600  # seconds for one fit; null for no limit
keep_estimates: false  # store them, so that a new metric needs no refit
focus: null  # `worst` spends the replicates where each curve over k peaks


budget: 2000  # fits in which to search the intervals, for each estimator, metric and design
