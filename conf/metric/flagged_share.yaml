_target_: tsgs.metrics.flagged_share
title: share of clean cells flagged
