_target_: r/di.R
label: DI (R)
