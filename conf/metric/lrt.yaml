_target_: tsgs.metrics.lrt_distance
