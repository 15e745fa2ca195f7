_target_: r/mrcd.R
label: MRCD (R)
