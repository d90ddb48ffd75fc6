"""`optbench dataset`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

import optbench
from optbench.cli import EXIT_INCOMPLETE, flags, help_pages
from optbench.levels import DEFAULT_LEVEL, ORACLES

_FINDINGS = {
    "isomers_chosen": "Stereochemistry was left open, and this isomer was built",
    "same_molecule": "The same molecule as an earlier record, whose name its conformers have",
    "merged": "Relaxed to a minimum that the set has already, and left out",
    "not_scanned": "Not scanned",
    "failed": "Never converged, and left out",
    "unfinished": "Unfinished after faults of the machine; run the same command again to resume",
    "bonds_changed": "Bonds changed on the way to the reference",
    "stereo_changed": "Stereochemistry changed on the way to the reference",
    "saddle_points": "Saddle points",
    "perhaps_too_high": "Perhaps too high, as the relaxation from a neighbouring frame failed",
    "without_saddle_test": "Not tested for a saddle point",
    "without_frequencies": "No frequencies",
}


@click.group("dataset", epilog="Example: optbench dataset build molecules.smi --output mine.db")
def command() -> None:
    """Build reference sets from your own molecules."""


@help_pages.command(
    "build",
    "dataset build molecules.smi --output mine.db --conformers 3",
    "dataset build ligands.smi --task torsions --output scans.db",
    "dataset build ligands.smi --task minima --output conformers.db",
    "dataset build mine.db --output mine.db --level wb97m-v/def2-tzvpd",
)
@click.argument("source", metavar="INPUT")
@help_pages.subject(
    "What to build",
    flags.output(
        "Write the set to this ASE database, whose name ends in .db. If INPUT is that set itself, "
        "or one of its added levels, add references at --level to it."
    ),
    click.option(
        "--task",
        type=click.Choice(["minima", "torsions"], False),
        help="Search for each molecule's lowest conformers, or scan its rotatable bonds. By "
        "default, the set holds strained starts and their minima.",
    ),
    click.option(
        "--level",
        default=DEFAULT_LEVEL,
        show_default=True,
        metavar="LEVEL",
        help="Compute this level of theory, written as FUNCTIONAL[-DISPERSION]/BASIS or gfn2-xtb.",
    ),
    click.option(
        "--geometry-level",
        metavar="LEVEL",
        help="With --task, relax at this cheaper level, and take only the energies at --level.",
    ),
    click.option(
        "--engine",
        type=click.Choice(ORACLES, False),
        help="Compute it with this program. The default is pyscf, or xtb for gfn2-xtb.",
    ),
    click.option(
        "--scan",
        multiple=True,
        metavar="SMARTS",
        help="With --task torsions, scan what this matches: a bond's two atoms, or a dihedral's "
        "four. It may be repeated. By default, each rotatable bond is scanned.",
    ),
    click.option(
        "--scan-step",
        type=float,
        metavar="DEGREES",
        help="Put this angle between a scan's frames. The default is 15.",
    ),
    flags.count(
        "--conformers",
        "Embed at most this many starts for each SMILES, or with --task minima keep at most this "
        "many minima.",
        10,
    ),
    click.option(
        "--seed",
        default=0,
        show_default=True,
        metavar="N",
        help="Seed RDKit's ETKDG embedding with this number.",
    ),
    flags.count(
        "--steps",
        "Allow this many steps in each of the first two passes, and half in the third.",
        100,
    ),
    click.option(
        "--frequencies",
        is_flag=True,
        help="Compute each reference's frequencies, the strictest test for a saddle point.",
    ),
    flags.count("--limit", "Take only the first N records of the input."),
)
@help_pages.subject("How to read the input", *flags.reading("level", "energy_unit"))
@help_pages.subject("Where to work", flags.workers, flags.scheduler, flags.timeout)
def build(output: Path, **given: Any) -> None:
    """Relax molecules with DFT, and write them as a reference set.

    INPUT is a file of SMILES or of 3D structures, or a folder of such files. The same command
    resumes an unfinished build.
    """
    from optbench.build.task_sets import LEFT_OUT
    from optbench.datasets.added_levels import ADDED_TO, level_file
    from optbench.escaping import plain
    from optbench.wording import counted

    record = optbench.dataset_build(output=output, **given)
    count = counted(record["n"], "conformer")
    if "scans" in record:
        count = f"{counted(record['n'], 'frame')} of {counted(len(record['scans']), 'scan')}"
    if record.get("geometry_level", record["level"]) != record["level"]:
        count += f", relaxed at {record['geometry_level']}, with energies"
    written = level_file(output, record["level"]) if ADDED_TO in record else output
    click.echo(f"{written} holds {count} at {record['level']}, from {record['engine']}.")
    headings = _FINDINGS | ({"failed": "Left out"} if "task" in record else {})
    for key, heading in headings.items():
        if found := record.get(key):
            is_left_out = "task" in record and key in LEFT_OUT
            click.echo(f"{heading}{', and left out' * is_left_out}:")
            for id in found:
                click.echo(plain(f"  {id}: {found[id]}" if isinstance(found, dict) else f"  {id}"))
    if record["skipped"]:
        click.echo("Skipped as invalid:")
        for each in record["skipped"]:
            click.echo(plain("  {place}: {reason}".format(**each)))
    if record["unfinished"]:
        raise click.exceptions.Exit(EXIT_INCOMPLETE)


command.add_command(build)
