"""The scorecard: a suite of ordinary runs, and the ranking of their calculators."""
