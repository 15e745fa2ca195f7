_target_: tsgs.MVES
label: MVE-S
line: {color: "#0072B2", dashes: [8, 2], marker: "v"}
