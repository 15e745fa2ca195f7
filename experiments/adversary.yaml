# Each estimator's worst contamination, searched for among families of bad rows and bad cells.
replicates: 40
budget: 800
p: [10, 20]
fraction: [0.1, 0.2]
estimators: [mcd, fs, mve_s, hsd, snipem, tsgs, gre_c, cellmcd, cellmix]
cases:
  - name: rows
    contamination: cluster
    k: tag(log, interval(1, 100))
    contamination.cluster.spread: interval(0, 1.5)
    contamination.cluster.line: interval(0, 1)
    contamination.cluster.direction: interval(0, 1)
  - name: cells
    contamination: icm
    k: tag(log, interval(1, 100))
    jitter: interval(0, 3)
    contamination.icm.signs: int(interval(0, 1))
    contamination.icm.column_share: interval(0.2, 1)
  - name: structured cells
    contamination: structured
    k: tag(log, interval(1, 100))
    jitter: interval(0, 3)


report:
  worst_lrt: {cap: 5000}
