_target_: tsgs.simulate.contamination.thcm_random_k
title: casewise
description: >-
  Whole rows are moved by a distance that is drawn anew for each replicate.
