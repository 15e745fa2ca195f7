_target_: tsgs.TSGS
label: GRE-C
filter: UBF-DDC
rho: rocke
init: emve_c
scaling: median
line: {color: "#44AA99", dashes: [5, 1.5, 1, 1.5], marker: "<"}
