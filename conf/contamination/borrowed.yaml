_target_: tsgs.simulate.contamination.borrowed
