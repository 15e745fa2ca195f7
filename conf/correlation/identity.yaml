_target_: tsgs.simulate.correlation.identity
