"""The chemistry of one molecule: its bonds, bond orders, stereochemistry, embedding and RMSD."""
