"""Summaries, comparisons and worst cases. Nothing here reads or writes a file."""
