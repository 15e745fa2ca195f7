_target_: tsgs.simulate.contamination.icm_random_k
title: cellwise
