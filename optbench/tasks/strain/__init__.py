"""Strain: how far each terminal geometry lies above the minimum that DFT reaches from it."""
