_target_: tsgs.simulate.correlation.a09
