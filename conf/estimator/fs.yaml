_target_: tsgs.FastS
label: FS
