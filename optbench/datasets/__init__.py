"""Reading sets."""
