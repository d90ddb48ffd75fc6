"""The regression gate: a committed baseline, and a check of a calculator against it."""
