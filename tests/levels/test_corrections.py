"""Which results of optbench 0.4 stand, and that files which name a refused level still open."""

import subprocess
import sys

import pytest

from optbench.errors import InputError
from optbench.levels import DEFAULT_LEVEL, LEVELS, find_level, stored_level
from optbench.levels.corrections import correction

ORGANIC = [1, 5, 6, 7, 8, 9, 14, 15, 16, 17, 35]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("level", "numbers", "clause"),
    [
        ("b3lyp-d3bj/dzvp", [1, 6, 53], "fitted the density of I in dzvp"),
        ("pbe/sto-3g", [1, 53], "fitted the density of I"),
        ("pbe/pob-tzvp-rev2", [1, 53], "I in pob-tzvp-rev2"),
        ("pbe/ma-def2-svp", [1, 6], "p shell of H"),
        ("b3lyp/cc-pvdz", [1, 35], "fitted the density of Br"),
        ("b3lyp/6-31g(2df,p)", [1], "wrong exponents"),
        ("b3lyp/6-31+g(2d,p)", [1, 6], "no second library"),
        ("cf22d/def2-svp", [1], "D3 dispersion"),
        ("coach/def2-svp", [1], "D4 dispersion"),
        ("beefvdw/def2-svp", [1], "vdW-DF"),
        ("lda0/def2-svp", [1], "two engines"),
        ("mn15-d3bj/def2-svp", [1], "damping parameters"),
        ("wb97x-d4/def2-svp", [1], "dftd4 3.7"),
        ("revtpss-d3bj/def2-svp", [1], "dftd3 1.1"),
        ("ityh,lyp/def2-svp", [1], "long-range"),
        ("pbe/cc-pvdz(pt/sf/fw)", [1], "relativistic"),
    ],
)
def test_a_wrong_result_is_named_and_its_file_opens(level, numbers, clause):
    assert clause in correction(level, iter(numbers))
    assert stored_level(level).name == level


@pytest.mark.parametrize(
    "level", [*LEVELS, "cf22d-d3/def2-svp", "pbe/cc-pvdz", "hjs-pbe/6-311+g(2df,2p)"]
)
def test_right_results_stand(level):
    assert correction(level, ORGANIC[:-1] if "6-311" in level else ORGANIC) is None


@pytest.mark.parametrize("level", [DEFAULT_LEVEL, "b3lyp/sto-3g", "gfn2-xtb"])
def test_levels_that_were_right_for_iodine_stand(level):
    assert correction(level, [1, 6, 53, 80]) is None


def test_a_level_that_is_refused_now_cannot_be_computed():
    with pytest.raises(InputError, match="not offered"):
        find_level(stored_level("coach/def2-svp").name)


@pytest.mark.parametrize("name", ["b3lpy/dzvp", "b3lyp/def2-spv"])
def test_a_misspelled_name_is_no_stored_level(name):
    with pytest.raises(InputError, match="nearest names"):
        stored_level(name)


def test_corrections_load_no_chemistry_library():
    script = (
        "import sys; from optbench.levels.corrections import correction\n"
        "assert correction('b3lyp-d3bj/dzvp', [53])\n"
        "print({'pyscf', 'rdkit', 'basis_set_exchange'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
