_target_: tsgs.MLE
label: MLE
line: {color: "#777777", dashes: [1, 1.5], marker: "x"}
