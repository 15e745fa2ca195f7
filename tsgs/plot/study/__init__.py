"""Figures of a study's summary."""
