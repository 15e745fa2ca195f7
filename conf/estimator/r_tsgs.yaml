_target_: r/tsgs.R
label: 2SGS (R)
