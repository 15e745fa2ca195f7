from .fit.public import cell_map as cell_map
from .fit.public import distances as distances
from .study.curves import curves as curves
from .study.heat_maps import surface as surface
