_target_: tsgs.metrics.lrt_distance
title: LRT distance
ranked: true
description: >-
  The error of a covariance S against the truth T, from the likelihood ratio test (LRT):
  trace(S/T) - log det(S/T) - p. It is 0 if they are equal.
