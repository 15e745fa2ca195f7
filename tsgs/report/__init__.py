"""From a summary or a fit to tables, figures and HTML."""
