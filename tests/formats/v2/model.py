from pathlib import Path

from tblite.ase import TBLite


def make():
    return TBLite(method=Path("method.txt").read_text().strip(), verbosity=0)
