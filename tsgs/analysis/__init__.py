"""From a user's file to a fit, with its flagged cells and rows."""
