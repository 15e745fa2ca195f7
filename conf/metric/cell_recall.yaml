_target_: tsgs.metrics.cell_recall
