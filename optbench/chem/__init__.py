"""Molecules: what is bonded, bond orders, embedding and RMSD."""
