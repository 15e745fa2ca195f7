_target_: tsgs.simulate.contamination.icm
