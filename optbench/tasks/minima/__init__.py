"""Sets of minima: relax from each DFT minimum, and measure how far the calculator drifts."""
