"""Where the reference data of the tests and the benchmarks is."""

from pathlib import Path

# Made for this project, and kept in the repository.
PSI4_SMALL = Path(__file__).resolve().with_name("psi4-small")
NETWORKS = PSI4_SMALL.with_name("networks")

# Other people's: a complete copy beside the clone, or else what `make reference-data` downloads.
_ROOT = PSI4_SMALL.parents[2]
SHARED = _ROOT.parent / "shared" / "data"
DOWNLOADED = _ROOT / "reference-data"
DATA = SHARED if SHARED.is_dir() else DOWNLOADED
