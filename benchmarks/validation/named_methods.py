"""Sets named calculators beside the energies that Folmsbee and Hutchison stored for their methods.

    python -m benchmarks.validation.named_methods TABLE [--every 5] --calc gfn1 --calc pm7 ...

TABLE is `data-final.csv` of ghutchis/conformer-benchmark. A `--calc` is gfn1, pm7, uff or ani1ccx,
or a card of that name. Both sides are scored on the frames of `folmsbee` that both have, in every
Nth molecule. The gap is the RMS difference of a molecule's energies, each side less its mean.
"""

from __future__ import annotations

import argparse
import csv
from collections import defaultdict
from pathlib import Path

import numpy as np

from optbench.datasets.frames import load_frames
from optbench.datasets.options import ReadOptions
from optbench.engines.base import Result
from optbench.engines.registry import create, resolve
from optbench.units import KCAL_PER_MOL, KJ_PER_MOL

# Each method's column and its unit, which is negative where the table has minus the energy.
# Their UFF is Open Babel's.
COLUMNS = {
    "gfn1": ("gfn1", -KCAL_PER_MOL),
    "pm7": ("pm7HOF", KCAL_PER_MOL),
    "uff": ("uff", KJ_PER_MOL),
    "ani1ccx": ("ani1cc", -KCAL_PER_MOL),
}


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("table", type=Path)
    parser.add_argument("--every", type=int, default=1)
    parser.add_argument("--calc", action="append", required=True)
    options = parser.parse_args()
    with options.table.open() as file:
        table = {f"{row['name']}/{Path(row['geom']).stem}": row for row in csv.DictReader(file)}
    molecules = defaultdict(list)
    for frame in load_frames("folmsbee", "energies", None, ReadOptions()).conformers:
        molecules[frame.molecule].append(frame)
    for spec in map(resolve, options.calc):
        engine, (column, unit), rows = create(spec), COLUMNS[spec.name], []
        for frames in list(molecules.values())[:: options.every]:
            answers = engine.compute([frame.start for frame in frames], forces=False)
            energies = [
                (frame.energy, answer.energy, float(stored) * unit)
                for frame, answer in zip(frames, answers, strict=True)
                if isinstance(answer, Result)
                and (stored := table.get(frame.id, {}).get(column)) not in (None, "", "nan")
            ]
            if len(energies) >= 3:
                _, ours, theirs = all_three = np.transpose(energies) / KCAL_PER_MOL
                rows.append([*np.corrcoef(all_three)[0, 1:] ** 2, np.std(ours - theirs)])
                if rows[-1][2] > 0.1 and spec.name != "uff":
                    print(f"{frames[0].molecule}: a gap of {rows[-1][2]:.2f} kcal/mol")
        ours, theirs, gap = np.nanmedian(rows, axis=0)
        print(
            f"{spec.name}: {len(rows)} molecules, median R² {ours:.3f}, theirs {theirs:.3f}; "
            f"median gap {gap:.3f} kcal/mol, and {sum(row[2] > 0.1 for row in rows)} over 0.1"
        )


if __name__ == "__main__":
    main()
