"""From a summary or a fit to a matplotlib figure."""
