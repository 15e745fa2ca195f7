_target_: tsgs.simulate.contamination.clean
