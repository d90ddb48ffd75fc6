"""Building a reference set: starts from SMILES, their relaxation, and the files that hold it."""
