_target_: tsgs.simulate.contamination.icm
title: ICM
description: >-
  The independent contamination model: single cells, chosen at random, are set to k.
