# What `tsgs paper` changes without --full. The k include those at which the curves peak.
robustness:
  replicates: 160
  focus: worst
  k: [1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 17, 20, 25, 30, 35, 40, 50, 100]
efficiency:
  replicates: 100
barrow_wheel:
  replicates: 50
timing:
  replicates: 3
chemical:
  replicates: 11
