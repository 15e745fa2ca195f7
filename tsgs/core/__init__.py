"""What every layer stands on: array types, errors, files, and checking a table."""
