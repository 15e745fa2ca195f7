_target_: tsgs.SnipEM
label: SnipEM
