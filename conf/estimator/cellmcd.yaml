_target_: tsgs.CellMCD
label: cellMCD
line: {color: "#882255", dashes: [4, 2], marker: ">"}
