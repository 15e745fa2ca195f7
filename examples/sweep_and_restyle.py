"""Sweep the share of bad cells, and draw the breakdown curves in a style of your own."""

import matplotlib.style

import tsgs

study = tsgs.run_study(
    p=5,
    contamination="icm",
    k=6,
    fraction=[0.02, 0.05, 0.1, 0.2],
    estimators=["mve_s", "tsgs"],
    replicates=10,
)
with matplotlib.style.context("ggplot"):
    figure = tsgs.plot.curves(study, x="fraction")
    figure.axes[0].set_title("A casewise estimator breaks down early")
    figure.savefig("breakdown.png")
