_target_: tsgs.simulate.contamination.structured
