_target_: tsgs.simulate.distribution.normal
