"""What a contributor's clone needs: the download of reference data, and benchmarks that start."""

import ast
import hashlib
import re
import subprocess
import sys

import ase.db
import pytest

from optbench import InputError
from tests.file_server import serving
from tests.reference.download import download, read_sources
from tests.support import ROOT

SCRIPTS = sorted(ROOT.glob("benchmarks/**/*.py"))


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with serving({}) as server:
        yield server


@pytest.fixture
def sources(server, tmp_path):
    """Two files on the local server: a database of 52 rows, and a text."""
    with ase.db.connect(tmp_path / "all.db") as database:
        for number in range(52):
            database.write(ase.Atoms("H"), number=number)
    server.files = {
        "/nabla2dft/test_database.db": (tmp_path / "all.db").read_bytes(),
        "/other/last.txt": b"text",
    }
    (tmp_path / "sources.toml").write_text(
        "".join(
            f'["{name[1:]}"]\nurl = "http://127.0.0.1:{server.server_port}{name}"\n'
            f'checksum = "sha256:{hashlib.sha256(content).hexdigest()}"\n'
            for name, content in server.files.items()
        )
    )
    return read_sources(tmp_path / "sources.toml")


def test_the_data_is_laid_out_and_downloaded_only_once(server, sources, tmp_path):
    for _ in range(2):
        download(sources, tmp_path / "data")
    rows = ase.db.connect(tmp_path / "data/nabla2dft/conformers-50.db").select()
    assert [row.number for row in rows] == list(range(50))
    assert (tmp_path / "data/other/last.txt").read_text() == "text" and server.requests == 2


@pytest.mark.parametrize(("content", "cause"), [(b"other text", "checksum"), (None, "404")])
def test_a_wrong_or_missing_file_leaves_no_folder(server, sources, tmp_path, content, cause):
    server.files["/other/last.txt"] = content
    with pytest.raises(InputError, match=cause):
        download(sources, tmp_path / "data")
    assert not (tmp_path / "data").exists()


def test_each_source_is_pinned_to_a_commit_and_a_sha256():
    sources = read_sources()
    assert len({card.table["url"] for card in sources}) == len(sources) > 0
    for card in sources:
        assert re.search(r"/[0-9a-f]{40}[/.]", card.table["url"]), card.name
        assert "sha256:" in card.table["checksum"], card.name


def test_the_sources_have_the_checksums_of_the_reference_data(shared):
    for card in read_sources():
        kind, _, checksum = card.table["checksum"].partition(":")
        if kind == "sha256" and card.name != "nabla2dft/test_database.db":  # no test reads that
            assert hashlib.sha256((shared / card.name).read_bytes()).hexdigest() == checksum


def imports_from(package, paths):
    """Yield each statement in some files that imports from a package, lazy ones too."""
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                statement = ast.unparse(node)
                if re.match(rf"\w+ ({package})\b", statement):
                    yield statement


def test_no_test_imports_a_benchmark():
    assert list(imports_from("benchmarks", ROOT.glob("tests/**/*.py"))) == []


def test_all_that_the_benchmarks_import_from_this_project_exists():
    statements = dict.fromkeys(imports_from("optbench|tests|benchmarks", SCRIPTS))
    # It needs schnetpack, which is no dependency.
    code = "\n".join(each for each in statements if "schnetpack_golf" not in each)
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert code and done.returncode == 0, done.stderr


def test_the_benchmarks_that_the_docs_name_exist():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/**/*.md"))
    named = {name.replace(".", "/") for name in re.findall(r"-m (benchmarks[\w.]+)", text)}
    assert named and [name for name in named if not (ROOT / f"{name}.py").is_file()] == []
