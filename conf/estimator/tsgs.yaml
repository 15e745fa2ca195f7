_target_: tsgs.TSGS
label: 2SGS
line: {color: "#000000", marker: "o"}
