_target_: tsgs.simulate.contamination.thcm_random_k
title: casewise
