# The field's names for our blocks, in lower case. Their labels, such as 2SGS, are accepted too.
aliases:
  correlation: {alyz: random}
  metric: {kl: lrt}

# What to say to words that people try.
hints:
  setting:
    eps epsilon contamination_rate: Did you mean 'fraction', the share of outliers?
    N reps nrep nsim n_sim n_reps runs: Did you mean 'replicates'? The number of rows is n.
    d dim dimension: Did you mean 'p', the number of columns?
    method methods: Did you mean 'estimators'?
    loss losses: Did you mean 'metrics'?
    random_state: Did you mean 'seed'?
    rho: It is a parameter of a correlation, as in correlation=ar1 correlation.rho=0.5.
    out output outdir: The results folder is given as --out DIR.
    jobs n_jobs workers cores: The number of workers is given as --jobs N, or jobs=N in Python.
  contamination:
    cellwise cells cell: Did you mean 'icm', which makes bad cells?
    casewise rowwise rows row: Did you mean 'thcm', which makes bad rows?
    none no: Did you mean 'clean'?
