# Table 3 of the paper: outliers in the chemical data. Each replicate is a fit with another seed.
data: chemical
replicates: 101
estimators: [mle, tyler, rocke, mcd, mve, fs, mve_s, hsd, tsgs, paper_tsgs]
estimator:
  # As the paper ran them. The defaults are better: see docs/reproduction.md.
  tyler: {_preset_: {centre: median}}
  mcd: {_preset_: {consistency: observed}}
  mve: {_preset_: {consistency: observed}}
  tsgs: {_preset_: {refine: false}}
  # On so few rows, tsgs lowers b. The paper does not.
  paper_tsgs: {_target_: tsgs.TSGS, _preset_: {refine: false}, b: 0.5, label: Plain 2SGS}
