_target_: tsgs.simulate.distribution.ordinal
