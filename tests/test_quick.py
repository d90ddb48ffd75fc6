"""`make test-quick` runs the tests marked `quick`, and these must touch every package."""

import re

import pytest

from tests.support import ROOT

PACKAGES = sorted(path.parent.name for path in ROOT.glob("optbench/*/__init__.py"))
MARK = re.compile(r"^(@|pytestmark = .*)pytest\.mark\.quick\b", re.MULTILINE)


@pytest.mark.quick
def test_every_package_has_a_quick_test():
    def has_one(package):
        files = [*ROOT.glob(f"tests/{package}/**/test_*.py")]
        files += ROOT.glob(f"tests/*/test_{package}.py")
        return any(MARK.search(path.read_text("utf-8")) for path in files)

    assert "workers" in PACKAGES
    assert [package for package in PACKAGES if not has_one(package)] == []
