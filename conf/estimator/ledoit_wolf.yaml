_target_: sklearn.covariance.LedoitWolf
label: LedoitWolf
