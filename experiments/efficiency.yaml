# Table 2 of the paper: efficiency on clean data.
defaults: [robustness, _self_]
contamination: clean
