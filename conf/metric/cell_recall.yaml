_target_: tsgs.metrics.cell_recall
title: recall of flagged cells
higher_is_better: true
