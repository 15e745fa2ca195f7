_target_: tsgs.TSGS
label: GRE-C
filter: UBF-DDC
rho: rocke
init: emve_c
