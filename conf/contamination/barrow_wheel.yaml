_target_: tsgs.simulate.contamination.barrow_wheel
title: barrow wheel
