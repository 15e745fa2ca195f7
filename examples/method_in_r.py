"""Put a function of R beside 2SGS. It needs Rscript on the PATH."""

from pathlib import Path

import tsgs

Path("spearman.R").write_text("""
estimate <- function(X) {
  scales <- apply(X, 2, mad)
  cor(X, method = "spearman") * outer(scales, scales)
}
""")
study = tsgs.run_study(estimators=["tsgs", "spearman.R"], p=5, k=8, replicates=10)
print(study.summary[["estimator", "contamination", "mean", "mcse", "failures"]])
