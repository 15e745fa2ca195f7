"""Rough robust estimates from which other methods iterate."""
