"""Order statistics, robust scales and other passes over single columns."""
