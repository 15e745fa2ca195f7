_target_: r/ogk.R
label: OGK (R)
