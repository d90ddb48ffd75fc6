"""Pure functions: scores, intervals and comparisons."""
