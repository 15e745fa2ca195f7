_target_: tsgs.simulate.contamination.mixed
