"""Monte Carlo studies: config -> plan -> run -> store -> summary."""
