_target_: tsgs.simulate.correlation.ar1
