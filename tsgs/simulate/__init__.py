"""Models for simulated data: correlations, clean distributions and contaminations."""
