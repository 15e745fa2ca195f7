# Errors planted in your own table: add distribution.table.file=FILE.
replicates: 50
distribution: table
fraction: 0.05
k: [2, 4, 8]
estimators: [mle, mcd, tsgs, gre_c, cellmcd]
metrics: [lrt_shift, lrt, cell_recall, cell_precision]
cases:
  - {name: moved cells, contamination: icm, contamination.icm.add: true, contamination.icm.signs: true}
  - {name: borrowed cells, contamination: borrowed}
  - {name: shifted rows, contamination: shift}
  - {name: no errors, contamination: clean}
