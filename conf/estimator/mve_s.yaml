_target_: tsgs.MVES
label: MVE-S
