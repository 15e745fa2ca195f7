# The paper's theory as n grows: the filter's false flags, consistency, and efficiency against GSE.
replicates: 100
p: 5
n: [50, 200, 800, 3200, 12800]
contamination: clean
estimators: [gse, tsgs]
baseline: gse
metrics: [lrt, flagged_share]
cases:
  - name: normal
  - name: t, 5 df
    distribution: student_t
    distribution.student_t.median_scaled: true
report:
  omit: [ranking]
