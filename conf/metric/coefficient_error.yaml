_target_: tsgs.metrics.coefficient_error
title: squared error of the slopes
ranked: true
