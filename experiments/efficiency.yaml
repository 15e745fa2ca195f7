# Table 2 of the paper: efficiency on clean data.
defaults: [robustness, _self_]
contamination: clean
report:
  efficiency: {file: table2, number: Table 2}
  mean_lrt: {title: Mean LRT distance on clean data}
  prefix: efficiency
  omit: [ranking, figures]
