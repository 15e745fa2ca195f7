_target_: tsgs.simulate.contamination.thcm
title: THCM
