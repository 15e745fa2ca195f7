_target_: tsgs.simulate.contamination.structured
description: >-
  The bad cells of a row move together against its correlations.
