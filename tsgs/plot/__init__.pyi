from .cells import cell_map as cell_map
from .cells import distances as distances
from .panels import curves as curves
