"""From a summary or a fit to tables, files and HTML."""
