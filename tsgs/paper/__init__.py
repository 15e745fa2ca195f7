"""All that knows the paper: its studies, its printed figures and the chemical data."""
