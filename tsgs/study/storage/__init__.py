"""Writing and reading a results folder."""
