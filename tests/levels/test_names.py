"""FUNCTIONAL[-DISPERSION]/BASIS: its spellings, its meaning, and what is refused."""

import subprocess
import sys

import pytest

from optbench.errors import InputError
from optbench.levels import LEVELS, find_level
from optbench.levels.basis_sets import core_potential
from optbench.levels.methods import method_of
from tests.support import optbench

SPELLINGS = {
    "b3lyp-d3bj/dzvp": ["B3LYP-D3(BJ)/DZVP", "b3lypg-d3bj / DGauss-DZVP"],
    "b3lyp/sto-3g": ["B3LYP5/STO3G"],
    "b3lyp-rpa/sto-3g": ["b3lypg/sto-3g", "HYB_GGA_XC_B3LYP/sto-3g"],
    "wb97x-d/def2-svp": ["ωB97XD/def2SVP"],
    "wb97x-d3/cc-pvdz": ["ωB97X-D3(0)/cc-pVDZ", "wb97x-d3zero/ccpvdz"],
    "wb97x/6-31g*": ["wB97X/6-31G(d)", "wb97x/631gs"],
    "m06-2x-d3/6-311+g**": ["M062X-D3(0)/6-311+G(d,p)"],
    "pbe0-d4/def2-sv(p)": ["pbe1pbe-d4/def2-SV(P)", "pbeh-D4/def2sv(p)"],
    "blyp-vv10/ma-def2-svp": ["b88,lyp-NL/madef2svp"],
    "b88,pbe/6-311++g(2df,2pd)": ["GGA_X_B88,GGA_C_PBE/6-311++G(2df,2pd)"],
    "cf22d/def2-svp": ["CF22D/def2-SVP", "cf22d,cf22d/def2-svp"],
    "sb98-2c/def2-svp": ["SB98-2c/def2-SVP"],
    "pbe,gga_c_chachiyo/def2-svp": ["GGA_X_PBE,GGA_C_CHACHIYO/def2-SVP"],
    "gfn2-xtb": ["GFN2xTB"],
}


@pytest.mark.quick
@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_of_one_level_are_one_level(name):
    assert {find_level(text).name for text in [name, *SPELLINGS[name]]} == {name}


def test_the_listed_levels_are_spelled_as_the_parser_spells_them():
    assert all(method_of(name).level == name for name in LEVELS if "/" in name)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("level", "libxc", "dispersion", "vv10"),
    [
        ("b3lyp/sto-3g", "HYB_GGA_XC_B3LYP5", None, None),
        ("b3lyp/6-31g", "HYB_GGA_XC_B3LYP", None, None),
        ("wb97x-d3/cc-pvdz", "HYB_GGA_XC_WB97X_D3", "d3", None),
        ("wb97x-d3bj/cc-pvdz", "HYB_GGA_XC_WB97X_V", "d3bj", None),
        ("wb97m-d3bj/def2-tzvpp", "HYB_MGGA_XC_WB97M_V", "d3bj", None),
        ("wb97m-v/def2-tzvpd", "HYB_MGGA_XC_WB97M_V", None, (6.0, 0.01)),
        ("tau-hcth,tau-hcth/def2-svp", "MGGA_X_TAU_HCTH,GGA_C_TAU_HCTH", None, None),
        ("r2scan-d4/def2-svp", "MGGA_X_R2SCAN,MGGA_C_R2SCAN", "d4", None),
    ],
)
def test_a_name_means_what_its_authors_meant(level, libxc, dispersion, vv10):
    found = method_of(level).functional
    assert (found.libxc, found.dispersion, found.vv10) == (libxc, dispersion, vv10)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("b3lpy-d3bj/dzvp", "nearest names: b3lyp-d3bj"),
        ("b3lyp-d5/dzvp", "d3, d3bj, d4 and vv10"),
        ("b3lyp/def2-tzvppp", "nearest names: def2-tzvpp"),
        ("b3lyp", "FUNCTIONAL"),
        ("wb97m/def2-svp", "wb97m-v"),
        ("wb97m-v-d3/def2-svp", "has VV10 dispersion already"),
        ("m06-2x-d3bj/def2-svp", "no parameters for d3bj"),
        ("b2plyp/def2-svp", "no functional"),
        ("scanl/def2-svp", "Laplacian"),
        ("pbe/cc-pvdz-dk", "relativistic"),
        ("pbe/cc-pvdz(fi/sf/fw)", "relativistic"),
        ("coach/def2-svp", "three-body D4"),
        ("BEEF-vdW/def2-svp", "vdW-DF"),
        ("optb88-vdw,pbe/def2-svp", "vdW-DF"),
        ("pbe-erf-gws/def2-svp", "long-range"),
        ("r2SCAN-3c", "composite method"),
        ("b97-3c/def2-mtzvp", "composite method"),
        ("b3lyp/6-31+g(2d,p)", "second library"),
        ("pbe/pb4-d", "cannot hold all the electrons"),
        ("pbe/def2-svp-jkfit", "no orbital basis"),
        ("pbe/../../etc/basis", "no orbital basis"),
    ],
)
def test_an_unknown_part_is_named(text, message):
    with pytest.raises(InputError, match=message):
        find_level(text)


def test_a_wrong_level_is_refused_before_any_work(tmp_path):
    done = optbench("run", "--calc", "mmff", "--level", "pbe/def2-spv", cwd=tmp_path, expect=2)
    assert "def2-svp" in done.stderr and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("basis", "symbol", "electrons"),
    [
        ("def2-svp", "Br", 0), ("def2-mtzvp", "I", 28), ("aug-cc-pvdz-pp", "Br", 10),
        ("lanl2dz", "Cl", 10), ("lanl2dz", "C", 0), ("dzvp", "I", 0),
    ],
)  # fmt: skip
def test_a_basis_brings_its_core_potentials(basis, symbol, electrons):
    assert (core_potential(basis, symbol) or [0])[0] == electrons


def test_the_usual_levels_need_no_pyscf():
    script = (
        "import sys; from optbench.levels import find_level\n"
        "find_level('B3LYP-D3BJ/DZVP'); print('pyscf' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
