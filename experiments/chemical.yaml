# Table 3 of the paper: outliers in the chemical data. Each replicate is a fit with another seed.
data: chemical
replicates: 101
estimators: [mle, tyler, rocke, mcd, mve, fs, mve_s, hsd, tsgs]
