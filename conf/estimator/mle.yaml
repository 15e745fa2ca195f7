_target_: tsgs.MLE
label: MLE
