_target_: tsgs.simulate.contamination.thcm
title: THCM
description: >-
  The Tukey-Huber contamination model: whole rows are moved to distance k, along the
  direction of least variance.
