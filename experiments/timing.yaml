# Table 4 of the paper: CPU time of one 2SGS fit.
replicates: 250
p: range(5,36,5)
n_per_p: [10, 20]
contamination: [icm_random_k, thcm_random_k]
fraction: 0.1
estimators: [tsgs]
metrics: [cpu_time]
