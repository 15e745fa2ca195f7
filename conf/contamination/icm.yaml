_target_: tsgs.simulate.contamination.icm
title: ICM
