"""What methods share: subsets, scales, starts, and the rule for a singular scatter."""
