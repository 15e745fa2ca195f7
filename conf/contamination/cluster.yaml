_target_: tsgs.simulate.contamination.cluster
