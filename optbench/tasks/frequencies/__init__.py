"""The task `frequencies`: whether each relaxation ended in a minimum of its calculator."""
