# CellMix without each of its parts, on one design for each kind of trouble.
replicates: 40
estimators: [{_target_: cellmix_ablation.without, label: without}]
estimator.without.part: [nothing, independent_columns, densest_rows, filtered_fit, pooled,
                         penalty, learnt_values, shrinkage]
cases:
  - {contamination: structured, k: 2}
  - {contamination: structured, k: 3, correlation: identity}
  - {contamination: icm, k: 1000, fraction: 0.25, p: 4, n: 120}
  - {contamination: thcm, k: 2}
  - {contamination: shift, k: 10, fraction: 0.3, contamination.shift.groups: 3,
     contamination.shift.spread: 0.5}
report:
  omit: [ranking, figures]
