_target_: tsgs.metrics.subspace_angle
title: angle to the principal subspace
ranked: true
