"""Find and mend a slipped decimal point among skewed columns, in a pipeline."""

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

import tsgs

rng = np.random.default_rng(0)
size = rng.lognormal(0, 0.6, (400, 1))
homes = pd.DataFrame(
    size * [300_000, 90, 1200] * rng.lognormal(0, 0.1, (400, 3)), columns=["price", "area", "tax"]
)
true_area = homes.loc[7, "area"]
homes.loc[7, "area"] /= 10

scale, imputer = tsgs.RobustPowerTransformer("box-cox"), tsgs.CellImputer()
cleaner = make_pipeline(scale, imputer).set_output(transform="pandas")
cleaned = scale.inverse_transform(cleaner.fit_transform(homes))
print(
    f"area of row 7: {homes.loc[7, 'area']:.0f}, mended {cleaned[7, 1]:.0f}, true {true_area:.0f}"
)

detector = make_pipeline(tsgs.RobustPowerTransformer("box-cox"), tsgs.OutlierDetector()).fit(homes)
print("outlying rows:", np.flatnonzero(detector.predict(homes) == -1))
