"""One run: its plan, its stages in order, sampling, and the oracle with its cache."""
