"""Relaxations with DFT, in as few gradients as will do: for references, and for strain."""
