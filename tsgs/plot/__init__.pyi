from .fit import cell_map as cell_map
from .fit import distances as distances
from .study.curves import boxes as boxes
from .study.curves import curves as curves
from .study.surface import surface as surface
from .study.tradeoff import tradeoff as tradeoff
