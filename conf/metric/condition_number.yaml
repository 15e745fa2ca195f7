_target_: tsgs.metrics.condition_number
