"""One folder for each kind of measurement, and what they share. `registry` lists them."""
