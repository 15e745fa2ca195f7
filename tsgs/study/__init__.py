"""Monte Carlo studies: `config` makes a plan, `execution` runs it and `storage` keeps the rows."""
