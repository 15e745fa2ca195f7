_target_: tsgs.CellCase
label: CellCase
