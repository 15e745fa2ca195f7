_target_: tsgs.metrics.precision_error
title: error of the precision matrix
ranked: true
