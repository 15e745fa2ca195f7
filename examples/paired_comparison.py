"""Two close estimators, told apart by the differences on shared samples."""

import tsgs

settings = {"p": 5, "contamination": "thcm", "k": [2, 5], "replicates": 40}
study = tsgs.run_study(estimators=["fs", "mve_s"], out="runs/paired", **settings)
print(study.summary[["estimator", "k", "mean", "mcse"]])
print(tsgs.compare("runs/paired", "FS", "MVE-S")[["k", "difference", "mcse"]])
