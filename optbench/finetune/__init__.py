"""Mending a network: choosing geometries to label, and training on them."""
