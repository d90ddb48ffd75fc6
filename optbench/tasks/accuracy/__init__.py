"""A calculator's errors against the energies and forces that a set stores."""
