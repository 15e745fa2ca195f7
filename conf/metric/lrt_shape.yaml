_target_: tsgs.metrics.lrt_shape
title: LRT distance of the shape
ranked: true
