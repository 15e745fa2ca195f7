_target_: tsgs.MCD
label: MCD
