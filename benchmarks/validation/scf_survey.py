"""Count how often the fast SCF gives up on a gradient, at each level that a card names.

    python -m benchmarks.validation.scf_survey RESULTS.jsonl [--level LEVEL ...] [--smiles FILE]

The molecules of molecules/scf-survey.smi have fused rings, charges and zwitterions, and are taken
at their ETKDG starts. Stock PySCF is not run after a failure. A molecule with an element
that the basis lacks is left out. It resumes from the file.
"""

from __future__ import annotations

import argparse
import functools
import time
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.validation.kept import Kept
from optbench.cards import bundled_cards
from optbench.chem.embedding import embed_one
from optbench.engines import dft
from optbench.engines.base import EngineSpec, Hardware, Result
from optbench.engines.dft import stock_scf
from optbench.levels import LEVELS
from optbench.levels.methods import method_of

MOLECULES = Path(__file__).parent / "molecules" / "scf-survey.smi"


def levels_of_cards() -> list[str]:
    """Return the levels that the cards name and that have density fitting."""
    cards = [*bundled_cards("calculators").values(), *bundled_cards("trajectories").values()]
    named = {card.table.get("level") for card in cards}
    dft_levels = [n for n, level in LEVELS.items() if n in named and "pyscf" in level.engines]
    return [name for name in dft_levels if method_of(name).fitting_basis]


@functools.lru_cache(maxsize=1)
def engine_at(level: str) -> Any:
    return dft.create(EngineSpec("pyscf", "pyscf", {"level": level}), Hardware())


def attempt(smiles: str, level: str) -> dict[str, Any]:
    """Return the CPU seconds, the exact evaluations and any cause of failure."""
    engine, geometry = engine_at(level), embed_one(smiles, 1)
    began = time.process_time()
    with mock.patch.object(stock_scf, "solve", side_effect=RuntimeError("not tried")):
        (found,) = engine.compute([geometry])
    seconds, cause = time.process_time() - began, None
    if not isinstance(found, Result):
        cause = next((line.strip() for line in engine.log if "gave up" in line), found.reason)
    return {"seconds": seconds, "exact": "".join(engine.log).count("exact energy"), "cause": cause}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("measurements", type=Path)
    parser.add_argument("--level", nargs="+", default=levels_of_cards())
    parser.add_argument("--smiles", type=Path, default=MOLECULES)
    options = parser.parse_args()
    kept = Kept(options.measurements)
    molecules = [line.split() for line in options.smiles.read_text().splitlines()]
    print("| level | molecules | gave up | needed a second exact evaluation | mean CPU s |")
    print("|---|--:|--:|--:|--:|")
    for level in options.level:
        rows = {name: kept.get(f"{level} {name}", attempt, s, level) for s, name in molecules}
        rows = {name: row for name, row in rows.items() if "no basis" not in str(row["cause"])}
        failed = {name: row["cause"] for name, row in rows.items() if row["cause"]}
        repeated = sum(row["exact"] > 1 for row in rows.values())
        seconds = sum(row["seconds"] for row in rows.values()) / len(rows)
        print(
            f"| `{level}` | {len(rows)} | {len(failed)} | {repeated} | {seconds:.1f} |", flush=True
        )
        for name, cause in failed.items():
            print(f"    {name}: {cause}", flush=True)


if __name__ == "__main__":
    main()
