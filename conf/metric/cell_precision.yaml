_target_: tsgs.metrics.cell_precision
title: precision of flagged cells
higher_is_better: true
