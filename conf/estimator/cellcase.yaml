_target_: tsgs.CellCase
label: CellCase
line: {color: "#D55E00", marker: "*"}
