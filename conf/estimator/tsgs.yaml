_target_: tsgs.TSGS
label: 2SGS
