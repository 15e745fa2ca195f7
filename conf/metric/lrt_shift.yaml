_target_: tsgs.metrics.lrt_shift
title: LRT shift
ranked: true
