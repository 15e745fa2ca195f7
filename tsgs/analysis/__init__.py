"""`tsgs fit`: the findings about one table, their summary and their files."""
