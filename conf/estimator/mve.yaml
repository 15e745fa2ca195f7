_target_: tsgs.MVE
label: MVE
