_target_: tsgs.HSD
label: HSD
