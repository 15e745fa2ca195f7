_target_: tsgs.MRCD
label: DDC-MRCD
filter: DDC
