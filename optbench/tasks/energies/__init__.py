"""Relative energies at fixed geometries, within each molecule or torsion scan."""
