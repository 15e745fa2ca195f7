"""CellMix's chains, their starts, and the corrections before and after them."""
