from .fit import cell_map as cell_map
from .fit import distances as distances
from .study.curves import curves as curves
from .study.heat_maps import surface as surface
from .study.tradeoff import tradeoff as tradeoff
