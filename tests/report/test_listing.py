import itertools
import re

import pytest

import optbench
from optbench.report.listing import folded

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("flag", ["calc", "data"])
def test_folded_names_expand_to_exactly_the_names(flag):
    names = [name for name, state, _ in optbench.list()[flag] if state != "ready"]
    choices = ([part.split(", ") for part in re.split("[{}]", each)] for each in folded(names))
    expanded = ["".join(parts) for each in choices for parts in itertools.product(*each)]
    assert sorted(expanded) == sorted(names)
    assert len(folded(names)) < len(names)
