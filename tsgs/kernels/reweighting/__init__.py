"""The reweighting steps of the generalized S-estimator and of Tyler's estimator."""
