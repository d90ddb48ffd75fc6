"""The ∇²DFT benchmark: relax each start with the calculator, and score its end with DFT."""
