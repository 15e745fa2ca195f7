_target_: tsgs.simulate.fixed.FixedCorrelation
