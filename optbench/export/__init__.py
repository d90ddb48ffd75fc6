"""Geometries, paths and training data, in chemists' formats."""
