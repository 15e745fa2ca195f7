_target_: tsgs.simulate.correlation.equicorrelation
