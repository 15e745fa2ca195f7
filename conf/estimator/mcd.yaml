_target_: tsgs.MCD
label: MCD
line: {color: "#E69F00", dashes: [4, 2], marker: "s"}
