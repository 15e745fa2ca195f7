_target_: tsgs.simulate.contamination.thcm
