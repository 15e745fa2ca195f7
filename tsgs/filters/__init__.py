"""Filters: a table goes in, and a mask of its suspect cells comes out."""
