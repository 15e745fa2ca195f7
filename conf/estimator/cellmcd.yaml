_target_: tsgs.CellMCD
label: cellMCD
