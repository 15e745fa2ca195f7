"""The compiled steps of CellMix's stochastic EM. `fitting.cellmix` drives them."""
