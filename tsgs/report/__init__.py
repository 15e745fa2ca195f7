"""Table formats, the HTML page, and the report of a study."""
