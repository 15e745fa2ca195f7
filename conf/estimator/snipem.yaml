_target_: tsgs.SnipEM
label: SnipEM
line: {color: "#CC79A7", dashes: [2, 1], marker: "P"}
