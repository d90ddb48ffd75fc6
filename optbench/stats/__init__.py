"""Intervals and paired comparisons, with the molecule as the independent draw."""
