_target_: tsgs.simulate.contamination.barrow_wheel
title: barrow wheel
uses_correlation: false
description: >-
  The good rows form a flat wheel, and the outliers lie along its axle.
