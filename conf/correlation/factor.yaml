_target_: tsgs.simulate.correlation.factor
