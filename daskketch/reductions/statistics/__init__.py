"""Reductions that are not sketches: the scores of a fit, and the summaries that transforms learn from."""
