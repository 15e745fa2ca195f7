"""Judging the cells and rows of a table under a fit."""
