_target_: tsgs.HSD
label: HSD
line: {color: "#009E73", dashes: [3, 1, 1, 1, 1, 1], marker: "D"}
