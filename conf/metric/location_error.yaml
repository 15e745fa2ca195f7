_target_: tsgs.metrics.location_error
title: location error
