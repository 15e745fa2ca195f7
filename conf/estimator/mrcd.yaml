_target_: tsgs.MRCD
label: MRCD
