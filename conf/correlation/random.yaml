_target_: tsgs.simulate.correlation.random_correlation
