"""The values that the authors' code gives, and the cards of their checkpoints."""

import csv
import json

import numpy as np
import pytest

from optbench.cards import bundled_cards
from optbench.conformer import Geometry
from optbench.engines import registry
from optbench.files import sha256_of
from optbench.units import HARTREE
from tests.reference import NETWORKS
from tests.reference.networks.make_checkpoint import write_checkpoint

SYNTHETIC = {
    "schnet": "SchNet",
    "painn": "PaiNN",
    "painn-oc": "PaiNN-OC",
    "dimenet++": "DimeNet++",
    "gemnet-oc": "GemNet-OC",
    "escn": "eSCN",
    "equiformer-v2": "EquiformerV2",
    "graphormer3d": "Graphormer3D",
}
GOLF = {"GOLF-10k": "GOLF-10k", "GOLF-baseline": "baseline-NNP", "GOLF-schnet-100k": "schnet-100k"}
# The other PaiNNs, by their folders in the authors' repository.
OTHER_GOLF = {"GOLF-1k": "GOLF-1k"} | {f"GOLF-traj-{n}k": f"traj-{n}k" for n in (10, 100, 500)}


@pytest.fixture(scope="module")
def expected():
    return json.loads((NETWORKS / "expected.json").read_text())


def check(path, case, molecules, hardware=None):
    """Compare a checkpoint with every row of its case, and return its engine."""
    engine = registry.create(registry.resolve(str(path)), hardware)
    rows = case.get("fixed_frame_rows", case["rows"]) | case.get("extra_rows", {})
    tolerance = case.get("fixed_frame_tolerance", case["tolerance"])
    geometries = [
        Geometry(np.array(molecules[row]["numbers"]), np.array(molecules[row]["positions"]))
        for row in rows
    ]
    for answer, row in zip(engine.compute(geometries), rows.values(), strict=True):
        assert answer.energy / HARTREE == pytest.approx(row["energy"], abs=tolerance["energy"])
        np.testing.assert_allclose(
            answer.forces / HARTREE, row["forces"], rtol=0, atol=tolerance["forces"]
        )
    return engine


@pytest.mark.parametrize("layout", SYNTHETIC)
def test_full_size_networks_match_the_authors_code(layout, expected, tmp_path):
    path = tmp_path / "any-name.bin"
    write_checkpoint(layout, path, expected["seed"])
    engine = check(path, expected["synthetic"][layout], expected["molecules"])
    path.unlink()  # up to 330 MB
    assert engine.versions()["architecture"] == SYNTHETIC[layout]


@pytest.mark.parametrize("folder", GOLF.values())
def test_trained_networks_match_the_authors_code(folder, shared, expected):
    path = shared / "checkpoints/golf" / folder / "NNP_checkpoint_actor"
    check(path, expected["golf"][folder], expected["molecules"])


def test_a_checkpoint_that_lightning_saved_at_other_sizes_matches(shared_file, expected):
    path = shared_file("checkpoints/lightning-small.ckpt")
    check(path, expected["lightning-small"], expected["molecules"])


def network_cards():
    return {n: c.table for n, c in bundled_cards("calculators").items() if "url" in c.table}


def test_every_published_potential_has_a_card_with_its_url_and_checksum(shared, expected):
    listed = json.loads((shared / "nabla2dft/models_checkpoints.json").read_text())
    hamiltonians = ("PhiSNet", "SchNOrb", "QHNet")  # these give no forces
    cards = network_cards()
    names = [name for name in listed["checkpoints"] if not name.startswith(hamiltonians)]
    assert set(cards) == {*names, *GOLF, *OTHER_GOLF}
    for name in names:
        assert cards[name]["url"] == listed["checkpoints"][name]
        assert cards[name]["checksum"] == listed["etag"][name]
    for name, folder in GOLF.items():
        assert cards[name]["url"].endswith(f"/checkpoints/{folder}/NNP_checkpoint_actor")
        assert cards[name]["checksum"] == "sha256:" + expected["golf"][folder]["sha256"]
    for name, folder in OTHER_GOLF.items():
        path = f"checkpoints/golf/{folder}/NNP_checkpoint_actor"
        assert cards[name]["url"] == cards["GOLF-10k"]["url"].replace("GOLF-10k", folder)
        if folder != "traj-100k":  # which the reference data lacks
            assert cards[name]["checksum"] == "sha256:" + sha256_of(shared / path)


def test_the_cards_hold_every_published_row_of_a_network(shared_file):
    with shared_file("nabla2dft/published-scores.csv").open() as file:
        rows = [
            {k: v if k in ("model", "training") else float(v) for k, v in row.items() if v}
            for row in csv.DictReader(file)
            if row["training"]
        ]
    published = {n: card["published"] for n, card in network_cards().items() if "published" in card}
    assert published.pop("GOLF-schnet-100k") == published["SchNet_train_large"]
    assert len(published) == len(rows)
    assert [row for row in rows if row not in published.values()] == []
    for name, row in published.items():
        assert name.endswith(row["training"].replace("+trajectories", "_traj_medium"))
