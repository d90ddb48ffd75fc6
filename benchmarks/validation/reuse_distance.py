"""Measure the most that the energy can move while `optbench check` still reuses a score.

Each terminal geometry is pushed as far as the gate allows, in the direction in which the oracle's
own forces say that the energy rises most, and scored again.

    python -m benchmarks.validation.reuse_distance [--oracle xtb|pyscf] [CALCULATOR ...]
"""

import argparse

import numpy as np

from optbench.engines import registry
from optbench.levels import DEFAULT_LEVEL
from optbench.records import Protocol
from tests.gate.worst_case import measure, relaxed
from tests.support import embed

MOLECULES = {
    "pyscf": ["OCCF", "NC(=O)CCl", "CS(N)(=O)=O"],
    "xtb": [
        "CC(=O)Nc1ccc(O)cc1",
        "CC(C)Cc1ccc(cc1)C(C)C(=O)O",
        "CCN(CC)CC(=O)Nc1c(C)cccc1C",
        "Cc1cc(NS(=O)(=O)c2ccc(N)cc2)no1",
        "CNCCC(Oc1ccc(cc1)C(F)(F)F)c1ccccc1",
    ],
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--oracle", choices=MOLECULES, default="xtb")
    parser.add_argument("calculators", nargs="*", default=["mmff"])
    arguments = parser.parse_args()
    level = "gfn2-xtb" if arguments.oracle == "xtb" else DEFAULT_LEVEL
    oracle = registry.create(registry.oracle_spec(arguments.oracle, level))
    xtb = registry.create(registry.resolve("xtb"))
    starts = [embed(smiles) for smiles in MOLECULES[arguments.oracle]]
    # xTB's minimum stands in for E_opt. It understates the strain, which loosens the limits.
    minima = [
        start.moved_to(relaxed(xtb, start, Protocol(fmax=0.05)).positions) for start in starts
    ]
    optima = [result.energy for result in oracle.compute(minima, forces=False)]

    print(f"| geometries, at {level} | atoms | largest ‖F‖, eV/Å | largest ΔE, kcal/mol |")
    print("|---|--:|--:|--:|")
    cases = [(text, Protocol()) for text in arguments.calculators] + [("mmff", Protocol(steps=0))]
    for text, protocol in cases:
        spec = registry.resolve(text)
        engine = registry.create(spec)
        found = [
            measure(oracle, start, relaxed(engine, start, protocol), optimum)
            for start, optimum in zip(starts, optima, strict=True)
        ]
        force, change = np.max(found, axis=0)
        name = f"relaxed by {spec.name}" if protocol.steps else "unrelaxed ETKDG starts"
        sizes = f"{min(map(len, starts))} to {max(map(len, starts))}"
        print(f"| {name} | {sizes} | {force:.1f} | {change:.4f} |", flush=True)


if __name__ == "__main__":
    main()
