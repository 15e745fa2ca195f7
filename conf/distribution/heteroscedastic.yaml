_target_: tsgs.simulate.distribution.heteroscedastic
