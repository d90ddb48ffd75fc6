import hashlib
import io
import shutil
import tarfile
from pathlib import Path

import pytest

from optbench import InputError, archives, downloads
from optbench.cards import named_card, read_card
from optbench.datasets.frames import load_frames
from optbench.datasets.options import ReadOptions
from optbench.files import digest
from tests.file_server import MIB, serving
from tests.reference import PSI4_SMALL
from tests.reference.networks.make_checkpoint import write_checkpoint
from tests.runs.support import launch, report, wait_for
from tests.support import optbench

CONTENT = bytes(range(256)) * (9 * MIB // 256)
PARTS = b"".join(hashlib.md5(part).digest() for part in (CONTENT[: 8 * MIB], CONTENT[8 * MIB :]))
MD5 = hashlib.md5(CONTENT).hexdigest()


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with serving({"/model.ckpt": CONTENT}) as server:
        yield server


def card(server, folder, checksum=MD5, name="model.ckpt"):
    path = folder / f"{name}.toml"
    url = f"http://127.0.0.1:{server.server_port}/{name}"
    path.write_text(f'url = "{url}"\nchecksum = "{checksum}"\n')
    return read_card(path)


def leftovers(cache):
    return [path for path in cache.rglob("*model.ckpt") if path.is_file()]


@pytest.mark.parametrize(
    "checksum",
    [MD5, f"{hashlib.md5(PARTS).hexdigest()}-2", f"sha256:{hashlib.sha256(CONTENT).hexdigest()}"],
)
def test_a_file_is_verified_and_downloaded_once(server, tmp_path, checksum):
    model = card(server, tmp_path, checksum)
    assert not downloads.is_ready(model)
    assert downloads.fetch(model).read_bytes() == downloads.fetch(model).read_bytes() == CONTENT
    assert downloads.is_ready(model) and server.requests == 1


@pytest.mark.parametrize(
    ("mode", "checksum", "message"),
    [("cut", MD5, "connection failed"), ("whole", "0" * 32, "does not have the checksum")],
)
def test_a_bad_download_leaves_no_file(server, tmp_path, cache, mode, checksum, message):
    server.mode = mode
    with pytest.raises(InputError, match=message):
        downloads.fetch(card(server, tmp_path, checksum))
    assert not leftovers(cache)


@pytest.mark.parametrize("how", ["terminate", "kill"])
def test_an_interrupted_download_is_never_taken_for_the_file(server, tmp_path, cache, how):
    server.mode, model = "stall", card(server, tmp_path)
    process = launch("fetch", model.path)
    wait_for(lambda: server.requests and leftovers(cache))
    getattr(process, how)()
    process.communicate()
    assert not downloads.is_ready(model) and (how == "kill" or not leftovers(cache))
    server.mode = "whole"
    assert [downloads.fetch(model)] == leftovers(cache)


def test_without_the_server_the_error_says_what_to_put_where(server, tmp_path):
    server.files.clear()
    model = card(server, tmp_path)
    *_, url, _, place = optbench("fetch", model.path, expect=2).stderr.split()
    assert url == model.table["url"]
    place = tmp_path / place
    place.write_bytes(CONTENT[:-1])
    with pytest.raises(InputError, match="damaged"):
        downloads.fetch(model)
    place.write_bytes(CONTENT)
    assert downloads.fetch(model) == place


def test_a_run_downloads_its_checkpoint_and_set_on_first_use(server, tmp_path):
    write_checkpoint("schnet", tmp_path / "model.ckpt")
    cards = []
    for path in (tmp_path / "model.ckpt", PSI4_SMALL / "initial.db"):
        content, name = path.read_bytes(), path.name
        server.files[f"/{name}"] = content
        cards.append(card(server, tmp_path, hashlib.md5(content).hexdigest(), name).path)
    rest = ["--oracle", "none", "--steps", 2, "--workers", 1, "--out", tmp_path]
    assert "Downloading" in optbench("run", "--calc", cards[0], "--data", cards[1], *rest).stderr
    assert [conformer["steps"] for conformer in report(tmp_path)[0]["conformers"]] == [2, 2, 2]


def served(server, folder, name, files):
    """Return a copy of a bundled card whose downloads come from the local server."""
    card = named_card("trajectories", name)
    text = card.path.read_text("utf-8")
    for key, content in files.items():
        server.files[f"/{key}{Path(card.table[key]).name}"] = content
        host = card.table[key].rpartition("/")[0] + "/"
        text = text.replace(
            f'\n{key} = "{host}', f'\n{key} = "http://127.0.0.1:{server.server_port}/{key}'
        )
    (folder / f"{name}.toml").write_text(text, "utf-8")
    return str(folder / f"{name}.toml")


@pytest.mark.parametrize(
    ("name", "files", "size"),
    [
        ("openff-torsions", {"url": "openff/torsiondrive-data.json"}, 395),
        (
            "behara",
            {
                "url": "behara/MP2_heavy-aug-cc-pVTZ_torsiondrive_data.json",
                "energies_url": "behara/ccsd-t_cbs_single_points_data.json",
            },
            1416,
        ),
    ],
)
def test_the_sets_of_scans_download(server, shared, tmp_path, name, files, size):
    card = served(server, tmp_path, name, {k: (shared / f).read_bytes() for k, f in files.items()})
    assert (
        len(load_frames(card, "torsions", None, ReadOptions(), all_scans=True).conformers) == size
    )
    assert server.requests == len(files)


def test_folmsbees_archive_has_the_files_on_its_card(server, shared, tmp_path):
    archive = (shared / "folmsbee/conformer-benchmark.tar.gz").read_bytes()
    card = served(server, tmp_path, "folmsbee", {"url": archive})
    data = load_frames(card, "energies", 10, ReadOptions())
    assert {each.molecule for each in data.conformers} == {"astex_1g9v"} and server.requests == 1
    checksum = named_card("trajectories", "folmsbee").table["checksum"].partition(":")[2]
    assert data.info.sha256 == digest([checksum, "energies"])  # by which its rows are found


def test_an_archive_is_verified_by_the_files_that_are_read(server, tmp_path):
    def packed(files):
        with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as archive:
            for name, content in files.items():
                entry = tarfile.TarInfo(name)
                entry.size = len(content)
                archive.addfile(entry, io.BytesIO(content))
        return file.getvalue()

    listing = f"{hashlib.sha256(b'one').hexdigest()}  a/1.xyz\n".encode()
    path = tmp_path / "set.toml"
    path.write_text(
        f'url = "http://127.0.0.1:{server.server_port}/set.tar.gz"\nmembers = ["*.xyz"]\n'
        f'checksum = "files-sha256:{hashlib.sha256(listing).hexdigest()}"'
    )
    for wrong in (packed({"top/a/1.xyz": b"two"}), packed({"top/a/1.xyz": b"one"})[:60], b"<html>"):
        server.files["/set.tar.gz"] = wrong
        with pytest.raises(InputError, match="does not have the checksum"):
            downloads.fetch(read_card(path))
    server.files["/set.tar.gz"] = packed({"v2/a/1.xyz": b"one", "v2/x.md": b"", "v2/../2.xyz": b""})
    folder = archives.unpacked(downloads.fetch(read_card(path)), ["*.xyz"])
    assert [file.name for file in folder.rglob("*.*")] == ["1.xyz"]


def test_a_folder_carries_a_suites_downloads_to_a_machine_with_no_network(server, tmp_path, cache):
    server.files["/set.db"] = (PSI4_SMALL / "initial.db").read_bytes()
    data = card(server, tmp_path, hashlib.md5(server.files["/set.db"]).hexdigest(), "set.db")
    model, suite, folder = card(server, tmp_path).path, tmp_path / "suite.toml", tmp_path / "box"
    suite.write_text(f'[[measures]]\ndata = "{data.path.name}"\nmetric = "pct_T"')
    copies = list(map(Path, optbench("fetch", suite, model, "--to", folder).stdout.split()))
    assert [path.read_bytes() for path in copies] == [server.files["/set.db"], CONTENT]

    shutil.rmtree(cache / "downloads")
    copies[0].rename(folder / "renamed")
    copies[1].write_bytes(CONTENT[:-1])
    refused = optbench("fetch", "--from", folder, suite, model, expect=2).stderr
    assert "has the checksum of model.ckpt" in refused and "stayed out of the cache" in refused
    assert "Name your own cards" in optbench("fetch", "--from", folder, expect=2).stderr
    optbench("fetch", "--from", folder, suite)
    assert downloads.is_ready(data) and not leftovers(cache) and server.requests == 2


def test_a_folder_fills_the_cache_for_bundled_cards_by_checksum(shared, tmp_path):
    for name in ("behara", "folmsbee", "checkpoints/golf/GOLF-10k"):
        shutil.copytree(shared / name, tmp_path / name)
    optbench("fetch", "--from", tmp_path)
    assert len(optbench("fetch", "full", "GOLF-10k", "--from", tmp_path).stdout.split()) == 4
    assert downloads.is_ready(named_card("trajectories", "behara"), "energies")
    assert not downloads.is_ready(named_card("calculators", "GOLF-1k"))
