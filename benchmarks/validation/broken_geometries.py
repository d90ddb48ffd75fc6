"""The rule for broken geometries against DFT, and what such a geometry costs.

    python -m benchmarks.validation.broken_geometries rule FOLDER
    python -m benchmarks.validation.broken_geometries cost FOLDER

`rule` relaxes small molecules with weak networks, takes geometries with changed bonds from their
paths, adds reactions that lower the energy, and compares the rule's verdict on each with DFT at the
default level. `cost` times a molecule of 52 atoms, whole and broken. A second run resumes in
FOLDER. The networks and that molecule come from `make reference-data`.
"""

from __future__ import annotations

import argparse
import functools
import itertools
import json
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from optbench.chem.connectivity import bonds_changed
from optbench.chem.embedding import embed_one
from optbench.conformer import Floats, Geometry
from optbench.datasets.load import load_set
from optbench.engines import registry
from optbench.engines.base import Engine, Failure, Result, geometry_problem
from optbench.files import digest
from optbench.levels import DEFAULT_LEVEL
from optbench.runs.broken_geometry import certain_rise, least_rise, margin
from optbench.store.schema import decode, encode
from optbench.units import HARTREE, KCAL_PER_MOL
from tests.reference import DATA
from tests.reference.networks.make_checkpoint import write_checkpoint
from tests.runs.changed_bonds import REACTIONS, ase_path, built, pulled

NETWORKS = ("schnet-2k", "schnet-5k", "synthetic-schnet", "synthetic-painn")
# These are model-written.
MOLECULES = "NCCS N[C@@H]1CONC1=O FC(F)(F)CCl CC(=O)NO CS(N)(=O)=O C[N+](=O)[O-] c1cnoc1 N#CCC=O"
Case = tuple[str, Geometry, Geometry]  # its source, the start, and the geometry with other bonds


def network(name: str, folder: Path) -> Engine:
    """Return one of GOLF's trained SchNets, or an architecture with synthetic weights."""
    path = DATA / "checkpoints" / "golf" / name / "NNP_checkpoint_actor"
    if name.startswith("synthetic") and not (path := folder / f"{name}.ckpt").exists():
        write_checkpoint(name.partition("-")[2], path, 1)
    return registry.create(registry.resolve(str(path)))


def torch_path(engine: Engine, start: Geometry) -> list[Floats]:
    """Return the frames of 30 rounds of the paper's optimizer, which limits no step."""
    import torch

    positions, frames = torch.tensor(start.positions, dtype=torch.float32), []

    def closure() -> float:
        frames.append(positions.numpy().astype(float))
        (answer,) = engine.compute([start.moved_to(frames[-1])])
        if isinstance(answer, Failure):
            raise FloatingPointError
        positions.grad = torch.tensor(-answer.forces / HARTREE, dtype=torch.float32)
        return answer.energy / HARTREE

    optimizer = torch.optim.LBFGS([positions], lr=1, max_iter=5)
    try:
        for _ in range(30):
            optimizer.step(closure)
    except FloatingPointError:
        frames.pop()
    return frames


def from_networks(folder: Path) -> Iterator[Case]:
    """Yield the first, the fourth and the last frame with changed bonds of each path."""
    starts = [embed_one(smiles, 1) for smiles in MOLECULES.split()]
    for name in NETWORKS:
        engine = network(name, folder)
        for start, path in itertools.product(starts, (ase_path, torch_path)):
            ends = [start.moved_to(at) for at in path(engine, start) if bonds_changed(start, at)]
            ends = [end for end in ends if not geometry_problem(end, 0.4)]
            for end in dict.fromkeys([*ends[:1], *ends[3:4], *ends[-1:]]):
                yield f"{name}, {'ASE' if path is ase_path else 'torch'}", start, end


def awkward() -> Iterator[Case]:
    """Yield reactions that need not raise the energy, and bonds broken from a strained start."""
    for kind, reactions in REACTIONS.items():
        for reaction in reactions:
            start, end = map(built, reaction.split(">"))
            assert np.array_equal(start.numbers, end.numbers), reaction
            yield kind, start, start.moved_to(end.positions)
    random = np.random.default_rng(0)
    for whole in map(built, MOLECULES.split()[:5]):
        noisy = whole.positions + random.normal(0, 0.15, whole.positions.shape)
        for strained in (noisy, 0.8 * whole.positions):
            yield "strained start", whole.moved_to(strained), pulled(whole, 1)


def kept(path: Path, kind: type, make):
    """Return what `make` gives, which is stored so that a second run need not call it."""
    if not path.exists():
        path.write_text(json.dumps(encode(make())))
    return decode(kind, json.loads(path.read_text()))


def timed(engine: Engine, geometry: Geometry) -> tuple[float | None, float]:
    """Return the energy within the SCF's budget, if there is one, and the CPU seconds."""
    engine.reset()
    before = time.process_time()
    answer = engine.compute_with_budget(geometry, False)
    return answer.energy if isinstance(answer, Result) else None, time.process_time() - before


def dft(geometry: Geometry, folder: Path) -> tuple[float | None, float]:
    (folder / "dft").mkdir(exist_ok=True)
    path = folder / "dft" / f"{digest(encode(geometry))}.json"
    return kept(path, tuple[float | None, float], lambda: timed(oracle(), geometry))


@functools.cache
def oracle() -> Engine:
    engine = registry.create(registry.oracle_spec("pyscf", DEFAULT_LEVEL))
    engine.compute([embed_one("CO", 1)], forces=False)  # loads the libraries
    return engine


def compare_rule(folder: Path) -> None:
    cases = kept(folder / "reactions.json", list[Case], lambda: list(awkward()))
    cases += kept(folder / "paths.json", list[Case], lambda: list(from_networks(folder)))
    groups, errors = defaultdict(list), []
    for source, start, end in cases:
        (before, _), (after, _) = dft(start, folder), dft(end, folder)
        rise = np.nan if None in (before, after) else (after - before) / KCAL_PER_MOL
        bound = least_rise(start, end)
        skipped = bound is not None and bound > margin(start)
        groups[source.partition(",")[0] if source not in REACTIONS else "reactions"].append(
            (rise, skipped, bound is None)
        )
        if bound is not None and not np.isnan(rise):
            error = bound - (after - before)
            errors.append((error / margin(start), error / KCAL_PER_MOL, rise, source))
    print(
        "| source | geometries | skipped | of those: DFT converged | least rise by DFT "
        "| not skipped: rose | fell | over budget | no xTB energy |"
    )
    for source, rows in [*groups.items(), ("all", list(itertools.chain(*groups.values())))]:
        rise, skipped, unknown = map(np.array, zip(*rows, strict=True))
        known = rise[skipped & ~np.isnan(rise)]
        rest = rise[~skipped]
        cells = [len(rise), skipped.sum(), len(known), f"{known.min():.0f}" if len(known) else ""]
        cells += [(rest > 0).sum(), (rest <= 0).sum(), np.isnan(rest).sum(), unknown.sum()]
        print(f"| {source} | {' | '.join(map(str, cells))} |")
    print("Where DFT rises by under 1,000 kcal/mol, xTB's largest excesses over it:")
    for share, error, rise, source in sorted(e for e in errors if e[2] < 1000)[:-6:-1]:
        print(f"  {error:.0f} kcal/mol, {share:.0%} of the margin ({source}, DFT {rise:+.0f})")


def broken_in_turn(start: Geometry, folder: Path) -> Iterator[tuple[str, Geometry]]:
    yield "whole", start
    yield "torn into atoms: every distance tripled", start.moved_to(3 * start.positions)
    for name in ("synthetic-schnet", "schnet-2k"):
        ends = [start.moved_to(at) for at in torch_path(network(name, folder), start)]
        ends = [end for end in ends if not geometry_problem(end, 0.4)]
        if ends := [end for end in ends if bonds_changed(start, end.positions)]:
            yield f"{name}, its last frame with changed bonds", ends[-1]
    for count in (1, 2, 4):
        yield f"{count} H pulled off", pulled(start, count)


def time_molecule(folder: Path) -> None:
    conformers = load_set(str(DATA / "nabla2dft" / "conformers-50.db")).conformers
    start = next(each.start for each in conformers if len(each.start) == 52)
    kind = list[tuple[str, Geometry]]
    for name, end in kept(folder / "large.json", kind, lambda: list(broken_in_turn(start, folder))):
        before = time.process_time()
        skipped = certain_rise(start, end) if bonds_changed(start, end.positions) else None
        seconds = time.process_time() - before
        energy, dft_seconds = (None, 0.0) if skipped else dft(end, folder)
        result = skipped.reason if skipped else "over budget" if energy is None else "an energy"
        print(f"| {name} | {seconds + dft_seconds:.1f} | {result} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=("rule", "cost"))
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    (compare_rule if options.part == "rule" else time_molecule)(options.folder)


if __name__ == "__main__":
    main()
