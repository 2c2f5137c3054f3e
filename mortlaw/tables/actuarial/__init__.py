"""Two lives, improvement scales, projections and standard tables."""
