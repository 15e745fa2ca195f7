_target_: tsgs.Tyler
label: Tyler
