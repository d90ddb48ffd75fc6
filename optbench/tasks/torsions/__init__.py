"""Relaxed torsion scans: each frame is relaxed with its dihedral held, and then compared."""
