"""Geometry optimizers: ASE's over a batch, and the surrogate-guided one for DFT."""
