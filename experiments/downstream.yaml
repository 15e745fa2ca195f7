# What the paper's contaminations do to the first principal component, a regression and the precision.
replicates: 40
p: 10
correlation: ar1  # the paper's random correlations have no clear first component
contamination: [clean, icm, thcm]
fraction: [0.05, 0.1]
k: [1, 2, 3, 4, 6, 8, 10, 14, 20, 50]
estimators: [mle, mcd, fs, mve_s, hsd, snipem, tsgs, gre_c, cellmcd, cellmix]
metrics: [subspace_angle, coefficient_error, precision_error]
statistic: median  # the errors of slopes and inverses have heavy tails
