"""Exporting the geometries and paths of stored runs, and training data made from them."""
