# Tables with nearly as many columns as rows, or more: bad cells, bad rows and both.
replicates: 80
focus: worst
n: 100
p: [30, 60, 120]
correlation: ar1
contamination: [icm, thcm, mixed]
k: [2, 3, 5, 10, 30, 100]
estimators: [ledoit_wolf, mrcd, ddc_mrcd]
