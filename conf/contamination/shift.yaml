_target_: tsgs.simulate.contamination.shift
