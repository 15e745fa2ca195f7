_target_: tsgs.metrics.cpu_time
title: CPU seconds
