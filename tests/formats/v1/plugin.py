from tblite.ase import TBLite


def make():
    return TBLite(method="GFN1-xTB", verbosity=0)
