_target_: r/mcd.R
label: MCD (R)
