_target_: tsgs.FastS
label: FS
line: {color: "#56B4E9", dashes: [5, 1.5, 1, 1.5], marker: "^"}
