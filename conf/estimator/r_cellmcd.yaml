_target_: r/cellmcd.R
label: cellMCD (R)
