# The settings of every Monte Carlo study. A list, or a sweep such as range(1,21), runs each value.
# `tsgs list` shows the comments.
seed: 0  # from which all random numbers are derived
replicates: 500  # random tables for each scenario
p: 10  # columns
n: null  # rows; null for n_per_p * p
n_per_p: 10  # rows for each column, unless n is set
correlation: random  # the true correlation matrix
distribution: normal  # of the clean rows
contamination: [icm, thcm]  # how the outliers are made
fraction: 0.1  # share of the cells or rows that are outliers
k: [1, 2, 3, 4, 6, 8, 10, 14, 20, 30, 50, 100]  # size of the outliers
jitter: 0.0  # standard deviation of normal noise on the outliers
missing: 0.0  # the chance of each cell to be missing
estimators: [mle, tsgs]  # names, dotted paths or R files
metrics: [lrt]  # what is measured of each fit
statistic: mean  # what tables and curves show of a metric: mean, median, sd or rms
names: {}  # what tables and figures call any setting, value, estimator or metric
baseline: mle  # efficiency on clean data is relative to this estimator, if it is in the study
cases: null  # a list of settings that belong together, each laid over the others
timeout: 3600  # seconds for one fit; null for no limit
keep_estimates: false  # store them, so that a new metric needs no refit
focus: null  # `worst` spends the replicates where each curve over k peaks
budget: 2000  # fits in which to search the intervals, for each estimator, metric and design
