_target_: tsgs.CellMix
label: CellMix
line: {color: "#332288", marker: "h"}
