_target_: r/detmcd.R
label: DetMCD (R)
