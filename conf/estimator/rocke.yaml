_target_: tsgs.Rocke
label: Rocke
