_target_: tsgs.metrics.lrt_distance
title: LRT distance
ranked: true
