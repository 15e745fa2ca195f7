_target_: tsgs.simulate.contamination.icm_random_k
title: cellwise
description: >-
  Single cells are set to a value that is drawn anew for each replicate.
