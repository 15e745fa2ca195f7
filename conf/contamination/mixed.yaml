_target_: tsgs.simulate.contamination.mixed
description: >-
  Some rows are outliers as a whole, and single cells of the others.
