"""Engines give energies and forces, as calculators or as oracles. `base` has their interface."""
