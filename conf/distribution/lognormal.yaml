_target_: tsgs.simulate.distribution.lognormal
