"""The public function `export`, which checks its arguments and chooses what to write."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from optbench.arguments import checks_types
from optbench.errors import InputError
from optbench.export.geometries import ROLES, choose, export_geometries, export_paths, relaxed_runs
from optbench.export.training import export_training
from optbench.export.writers import check_target
from optbench.files import Name, several
from optbench.progress import tell
from optbench.tasks.stored import load_runs, summary_of
from optbench.workers.resources import Resources


@checks_types
def export(
    folder: Name = "runs",
    *,
    output: Name,
    run: str | Sequence[str] = (),
    conformer: str | Sequence[str] = (),
    only: str | Sequence[str] = (),
    paths: bool = False,
    dft_forces: bool = False,
    oracle: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    timeout: float | None = None,
    no_cache: bool = False,
) -> int:
    """Write the geometries of stored runs with their scores, and return how many.

    >>> count = optbench.export("runs", output="ends.sdf", only="terminal")

    Args:
        folder: The `out` of a run.
        output: A file ending in .sdf, .xyz, .extxyz, .db or .traj.
        run: Calculators' names or runs' ids. By default, all.
        conformer: Conformers' ids. By default, all.
        only: Some of "start", "terminal" and "reference".
        paths: Write every step instead, of a run made with `keep_trajectories`.
        dft_forces: Write the terminals with the oracle's forces instead, as training data.
        oracle, workers, scheduler, timeout, no_cache: For `dft_forces`, as for `run`.
    """
    if bool(only) + paths + dft_forces > 1 or not set(several(only)) <= set(ROLES):
        raise InputError(f"Give only one of --only ({', '.join(ROLES)}), --paths and --dft-forces.")
    check_target(output := Path(output))
    stored = load_runs(folder)
    runs = choose(stored, several(run), several(conformer))
    chosen = {each.id for each in runs}
    warnings = (text for each in stored if each.id in chosen for text in summary_of(each).warnings)
    tell(*dict.fromkeys(warnings))
    if dft_forces:
        resources = Resources(
            device="cpu",
            workers=workers,
            scheduler=scheduler,
            timeout=timeout,
            use_cache=not no_cache,
        )
        return export_training(relaxed_runs(runs, "--dft-forces"), output, oracle, resources)
    if paths:
        return export_paths(Path(folder), relaxed_runs(runs, "--paths"), output)
    whole = choose(stored, several(run), ())  # relative energies need a conformer's whole group
    return export_geometries(whole, several(only), output, several(conformer))
