# The public interface. `__init__.py` reads this file.
from . import plot as plot
from .api import run_study as run_study
from .estimators.cellmcd import CellMCD as CellMCD
from .estimators.cellmix import CellMix as CellMix
from .estimators.emve import EMVE as EMVE
from .estimators.fast_s import FastS as FastS
from .estimators.gse import GSE as GSE
from .estimators.hsd import HSD as HSD
from .estimators.mcd import MCD as MCD
from .estimators.mle import MLE as MLE
from .estimators.mrcd import MRCD as MRCD
from .estimators.mve import MVE as MVE
from .estimators.mve_s import MVES as MVES
from .estimators.rocke import Rocke as Rocke
from .estimators.snipem import SnipEM as SnipEM
from .estimators.two_step import TSGS as TSGS
from .estimators.tyler import Tyler as Tyler
from .filters.flags import filter_cells as filter_cells
from .metrics import lrt_distance as lrt_distance
from .outliers.diagnostics import case_outliers as case_outliers
from .outliers.diagnostics import cell_outliers as cell_outliers
from .outliers.diagnostics import pair_outliers as pair_outliers
from .outliers.pipeline import CellImputer as CellImputer
from .outliers.pipeline import OutlierDetector as OutlierDetector
from .outliers.residuals import cell_residuals as cell_residuals
from .preprocessing import RobustPowerTransformer as RobustPowerTransformer
from .report.study.differences import compare as compare
from .report.study.tables import table as table
from .simulate.correlation import random_correlation as random_correlation
from .study.storage.replay import replay as replay
from .study.storage.results import load_results as load_results

__version__: str
