# cellWise's structured outliers beside ours: tsgs run examples/cellmcd_design.yaml
replicates: 100
p: 10
n: 100
correlation: cellmcd_design.R
correlation.type: [A09, ALYZ]
contamination: [cellmcd_design.R, structured]
fraction: [0.1, 0.2]
k: [1, 2, 3, 4, 6, 10]
estimators: [tsgs, cellmcd]
names: {cellmcd_design.R: cellWise}
