"""Predicting each cell from its row, and the methods that flag cells by that."""
