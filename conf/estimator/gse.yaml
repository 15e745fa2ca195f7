_target_: tsgs.GSE
label: GSE
