_target_: r/mm.R
label: MM (R)
