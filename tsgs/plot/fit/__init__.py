"""Pictures of one fit: cell maps and distance plots."""
