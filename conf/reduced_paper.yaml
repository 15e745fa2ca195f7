# What `tsgs paper` changes without --full. The k are densest where the peaks are narrow.
robustness:
  replicates: 160
  focus: worst
  k: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 20, 30, 40, 50, 100]
efficiency:
  replicates: 100
barrow_wheel:
  replicates: 50
timing:
  replicates: 3
chemical:
  replicates: 11
