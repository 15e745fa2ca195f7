_target_: tsgs.metrics.frobenius
title: relative Frobenius error
ranked: true
