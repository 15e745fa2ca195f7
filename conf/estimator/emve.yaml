_target_: tsgs.EMVE
label: EMVE
