_target_: tsgs.metrics.condition_number
title: condition number
