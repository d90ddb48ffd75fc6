"""Which steps of an output of ORCA, Gaussian or Psi4 are results, and at which level of theory.

cclib lists geometries and the parts of energies apart, and knows no final energy for methods such
as double hybrids. So each geometry is paired here with the final energy that the program prints
after it, and cclib reads the atoms, charge and multiplicity from the step's `excerpt`.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from optbench.datasets.formats import job_settings
from optbench.errors import RecordError


@dataclass(frozen=True)
class Point:
    """One result of an output: a single point, an optimized geometry, or a point of a scan."""

    excerpt: str = ""  # the lines with its charge, multiplicity and geometry
    energy: str = ""  # in Hartree, as it is printed
    level: str = ""
    job: int = 0
    optimized: bool = False
    scanned: tuple[tuple[int, ...], ...] | None = None  # any dihedrals of a scan, from 0
    problem: str | None = None
    numerical: frozenset[str] = frozenset()  # its settings of grids, density fitting and the like


@dataclass(frozen=True)
class _Step:
    """A geometry for which an energy was computed, and the text up to the next such geometry."""

    geometry: str
    text: str


_UNCONVERGED = Point(problem="an optimization did not converge; continue it from its last geometry")
UNFINISHED = Point(problem="the job did not end normally; finish it, or copy the whole output")
TO_XYZ = "write its geometries and energies to an XYZ file"
_SCF_FAILED = Point(problem="its SCF or amplitudes did not converge; run it again")
_GHOSTS = "it has ghost atoms, whose basis functions are part of its energy; run it without them"
_ENERGY = r"(-?[0-9]+\.[0-9]+(?:[DEe][-+][0-9]+)?)"


def _steps(text: str, geometry: re.Pattern[str], energy: re.Pattern[str]) -> list[_Step]:
    blocks = list(geometry.finditer(text))
    ends = [*(block.start() for block in blocks), len(text)][1:]
    blocks = [b for b, end in zip(blocks, ends, strict=True) if energy.search(text, b.end(), end)]
    ends = [*(block.start() for block in blocks), len(text)][1:]
    return [_Step(b[0], text[b.end() : end]) for b, end in zip(blocks, ends, strict=True)]


def _last(pattern: str | re.Pattern[str], text: str) -> str:
    """Return the last match of a pattern with at most one group, or else nothing."""
    return str(["", *re.findall(pattern, text)][-1])


def _level(method: str, basis: str, *settings: str) -> str:
    basis = re.sub("(?i)^def2(?!-)", "def2-", basis)  # Gaussian has no hyphen there
    return " ".join(filter(None, ["/".join(filter(None, [method, basis])), *settings])).lower()


def _with_settings(point: Point, settings: set[str]) -> Point:
    """Add a job's settings to a result's level, apart from the numerical ones."""
    if point.problem:
        return point
    numerical = frozenset(filter(job_settings.NUMERICAL.fullmatch, settings))
    level = " ".join([point.level, *sorted(settings - numerical)])
    return replace(point, level=level, numerical=numerical)


def _refuse_kind(pattern: str, keywords: str) -> None:
    if found := re.search(pattern, keywords, re.I):
        raise RecordError(
            f"its job has `{found[0].strip()}`, and only ground-state single points, optimizations "
            f"and scans are read; {TO_XYZ}"
        )


def _dihedrals(pattern: str, text: str, first: int) -> tuple[tuple[int, ...], ...]:
    found = (re.findall("[0-9]+", atoms) for atoms in re.findall(pattern, text, re.I))
    return tuple(dict.fromkeys(tuple(int(atom) - first for atom in atoms) for atoms in found))


_ORCA_GEOMETRY = re.compile(r"CARTESIAN COORDINATES \(ANGSTROEM\)\n-+\n(?:.*\S.*\n)+")
_ORCA_ENERGY = re.compile(rf"FINAL SINGLE POINT ENERGY +{_ENERGY}")
_ORCA_GHOST = re.compile(r"\n +[0-9]+ [A-Z][a-z]?:? +0\.0000 +[0-9]+ +[1-9]")  # no charge, but mass
_BASIS = re.compile(
    r"(ma-|dkh-|zora-)*def2?-|.*cc-p|sto-|[346]-[23]1|(aug-)?pc\w*-|ano-|x2c-|mini[sx]?$"
)
_ORCA_METHOD = re.compile(
    r"mp[23]|ccsd|cepa|qcisd|lyp|pbe|b97|^m0[56]|^mn1|scan.|scan$|tpss|^b3?p|pw|xtb|-3c$|^(am1|pm3)$"
)
_ORCA_SETTING = re.compile(
    r"d[234](bj|zero)?|abc|(sc)?nl|zora|dkh2?|x2c|(gcp|alpb|extrapolate).*|nofrozencore|\w+pno"
)


def _orca(text: str) -> Iterator[Point]:
    echo = _orca_input(text)
    inputs = re.split(r"\$new_job|\bnew_?step\b", echo)
    jobs = re.split(r"\$ +JOB NUMBER +[0-9]+ \$|COMPOUND JOB +[0-9]+", text)
    jobs = jobs[1:] or jobs
    inputs = inputs[1:] if len(inputs) > len(jobs) and "%compound" in echo else inputs
    if len(jobs) > 1 and all(map(_orca_input, jobs)):  # ORCA 6 repeats each step's input
        inputs = list(map(_orca_input, jobs))
    if len(inputs) < len(jobs):
        raise RecordError("the input of some of its jobs is not in it; run each job on its own")
    keywords: list[str] = []
    for number, (job, given) in enumerate(zip(jobs, inputs, strict=False)):
        own = " ".join(re.findall(r"(?m)^ *!(.*)", given)).replace("!", " ").split()
        keywords = own or keywords
        _refuse_kind(
            r"\S*(eom-|adc2|casscf|nevpt2|qm/|goat|docker|neb-)\S*|(?<!\S)(irc|md|neb|scants)(?!\S)"
            r"|%\s*(tddft|cis|rocis|casscf|mrci|md)\b",
            " ".join([*keywords, *re.findall(r"%\s*\w+", given)]),
        )
        if re.search(r"(?m)^ *[a-z]{1,2} *: +[-.0-9]", given) or _ORCA_GHOST.search(job):
            raise RecordError(_GHOSTS)
        others = [
            word
            for word in keywords
            if job_settings.NUMERICAL.fullmatch(word)
            or not (
                _BASIS.match(word) or _ORCA_METHOD.search(word) or _ORCA_SETTING.fullmatch(word)
            )
        ]
        settings = job_settings.of_orca(others, given)
        for point in _orca_job(job, given, _orca_level(keywords, job, text)):
            yield _with_settings(replace(point, job=number), settings)
    if "ORCA TERMINATED NORMALLY" not in jobs[-1]:
        yield UNFINISHED


def _orca_input(text: str) -> str:
    return "\n".join(re.findall(r"\| *[0-9]+> ([^#\n]*)", text)).lower()


def _orca_job(job: str, given: str, level: str) -> Iterator[Point]:
    state = _last(r" Total Charge +Charge +\.+ +\S+\n Multiplicity .*\n", job)
    # xtb, when ORCA calls it, prints neither.
    if not state and (found := re.search(r"\* *[a-z]+ +([-+]?[0-9]+) +([0-9]+)", given)):
        state = f" Total Charge {found[1]}\n Multiplicity {found[2]}\n"
    parts = job.split("RELAXED SURFACE SCAN STEP")
    is_scan = len(parts) > 1 or "TRAJECTORY STEP" in job
    scanned = _dihedrals(r"\bd((?: +[0-9]+){4}) *[=\[]", given, 0) if is_scan else None
    for part in parts[1:] or parts:
        steps = _steps(part, _ORCA_GEOMETRY, _ORCA_ENERGY)
        optimized = "GEOMETRY OPTIMIZATION CYCLE" in part
        if optimized and "THE OPTIMIZATION HAS CONVERGED" not in part:
            yield _UNCONVERGED
            continue
        for step in steps[-1:] if optimized else steps:
            energy = _ORCA_ENERGY.findall(step.text)[0]  # any more are of displaced geometries
            point = Point(f"{state}{step.geometry}\n", energy, level, 0, optimized, scanned)
            if re.search("not fully converged|SCF NOT CONVERGED", step.text):
                point = _SCF_FAILED
            yield point


def _orca_level(keywords: list[str], job: str, text: str) -> str:
    words = [word for word in keywords if not re.search(r"/(c|jk?)$|cabs|optri", word)]
    basis = [word for word in words if _BASIS.match(word)]
    methods = sorted({word for word in words if _ORCA_METHOD.search(word)})
    printed = re.findall(r"(?:Exchange|Correlation) Functional +\w+ +\.+ (\S+)", job)[:2]
    method = " ".join(methods) or "-".join(printed) or "hf"
    settings = sorted({word for word in words if _ORCA_SETTING.fullmatch(word)})
    if dispersion := next((word for word in settings if re.match("d[234]", word)), None):
        settings.remove(dispersion)
        method += "-d3bj" if dispersion == "d3" else f"-{dispersion}"
    if epsilon := _last(r"  Epsilon +\.+ +([0-9]+\.?[0-9]*)", job):
        settings.append(f"{'smd' if 'SMD CDS' in job else 'cpcm'}(eps={float(epsilon):g})")
    if not basis and not method.endswith("-3c"):
        basis = re.findall(r"Your calculation utilizes the basis: (\S+)", text)[:1]
    return _level(method, "".join(basis[-1:]), *settings)


_GAUSSIAN_GEOMETRY = re.compile(
    r"(?:Input|Standard|Z-Matrix) orientation: *\n -+\n.*\n.*\n -+\n(?: +[0-9].*\n)+ -+\n"
)
_GAUSSIAN_SCF = re.compile(r"SCF Done: +E\((?:RO|R|U)?(\S+)\) *=")
# Each method prints the energies of the lower ones before its own.
_GAUSSIAN_ENERGY = re.compile(
    r"(?:SCF Done: +E\(\S+\)|E2\(\S+\) *= *\S+ +E\(\S+\)|EUMP[23]|UMP4\(S?DT?Q\)| MP5"
    r"|E\(C(?:orr|ORR)\)"
    rf"|\n (?:CCSD|QCISD)\(T\)|ROHF-MBPT\(2\) Energy:\n.*E\(MP2\)) *= *{_ENERGY}"
)
_GAUSSIAN_CORRELATED = re.compile(
    r"(?<![^\s#/])(?:ro|r|u)?(mp[2-5](?:\(\w+\)|s?dt?q)?|(?:ccs?d|qcisd)(?:[(=,]+t\b\)?|-t)?)"
)


def _gaussian(text: str) -> Iterator[Point]:
    *jobs, rest = re.split(r"Normal termination of Gaussian.*", text)
    unfinished = not jobs or re.search(r"\n #|Error termination|Link1:|Entering Link", rest)
    for number, job in enumerate([*jobs, rest] if unfinished else jobs):
        found = re.search(r"-\n( #.*\n(?:.*\n){0,20}?) -+\n", job)
        route = found[1].replace("\n ", "").lower() if found else ""
        if "genchk" in route and "freq" in route and number:  # the second half of `opt freq`
            continue
        _refuse_kind(
            r"(?<![^\s#/])(tda?|[ru]?cis|eom\S*|cas(scf)?|oniom|irc(max)?|bomd|admp|counterpoise"
            r"|(ro)?cbs-\w+|g[1-4](mp2|b3)*|w1\w*|zindo|sac-?ci)\b",
            route,
        )
        for point in _gaussian_job(job, route):
            yield replace(point, job=number)
    if unfinished:
        yield UNFINISHED


def _gaussian_job(job: str, route: str) -> Iterator[Point]:
    state = _last(r" Charge = *\S+ Multiplicity = *[0-9]+ *\n", job)
    steps = _steps(job, _GAUSSIAN_GEOMETRY, _GAUSSIAN_ENERGY)
    optimized = bool(re.search(r"(?<![^\s#,])[fp]?opt", route))
    is_scan = "on scan point" in job or "Scan the potential surface" in job
    scanned = _dihedrals(r"! \S+ +D\(([0-9,]+)\) +\S+ +Scan", job, 1) if is_scan else None
    if re.search(r"(?im)^ *(\w+-)?Bq\b", job):
        raise RecordError(_GHOSTS)
    level, settings = _gaussian_level(job, route)
    for step in steps if optimized or is_scan else steps[:1]:  # any more are displaced
        if optimized and "Optimization completed" not in step.text:
            if "Optimization stopped" in step.text or step is steps[-1]:
                yield _UNCONVERGED
            continue
        energy = _last(_GAUSSIAN_ENERGY, step.text)
        if "Convergence criterion not met" in step.text.rpartition("SCF Done")[0][-200:]:
            yield _SCF_FAILED
            continue
        if not is_scan:
            _check_archive(job, energy)
        point = Point(state + step.geometry, energy, level, 0, optimized, scanned)
        yield _with_settings(point, settings)


def _check_archive(job: str, energy: str) -> None:
    """Refuse an energy that is not the last in the summary at the end of a Gaussian job."""
    archive = re.sub(r"\n ", "", _last(r"(?s)\n 1[\\|]1[\\|].*?@", job))
    listed = re.findall(rf"[\\|](?:HF|MP|CC|Q?CI|BD)[\w()]*={_ENERGY}(?=[\\|])", archive)
    final = listed[-1] if listed else ""
    if final and abs(float(final) - float(energy.replace("D", "e"))) > 1e-6:
        raise RecordError(
            f"its summary gives the energy {final}, and its last geometry {energy}; {TO_XYZ}"
        )


def _gaussian_level(job: str, route: str) -> tuple[str, set[str]]:
    """Return a job's method, basis set and solvent, and the other settings of its route."""
    correlated = _GAUSSIAN_CORRELATED.search(re.sub(r"^ #[pnt]?", " ", route))
    method = correlated[1] if correlated else _last(_GAUSSIAN_SCF, job).replace("B-", "B")
    method = re.sub(r"([(=,]+t\)?|-t)$", "(t)", method)
    if dispersion := _last(r"emp\w*[=( ]+g?(\w+)", route):
        method += "-d3zero" if dispersion == "d3" else f"-{dispersion}"
    model = "smd" if "smd" in route else "cpcm" if "cpcm" in route else "pcm"
    epsilon = _last(r"Solvent +: .*Eps= *([0-9]+\.[0-9]+)", job)
    solvent = f"{model}(eps={float(epsilon):g})" if epsilon else model * ("scrf" in route)
    basis = _last(r"Standard basis: (\S+)", job) or _last(r"/([^\s=]+)(?!\S)", route) or "gen"
    options = job_settings.gaussian_options(route)
    is_full = any(_GAUSSIAN_CORRELATED.match(each) and each.endswith("=full") for each in options)
    printed = re.escape(_last(_GAUSSIAN_SCF, job).replace("-", "").lower())
    named = rf"(ro|r|u)?{printed}|{re.escape(basis.replace('-', '').lower())}"
    paired = re.findall(r"(?<![^\s#])([\w-]+)/", route)  # a method, before its basis set
    others = (
        each
        for each in options
        if not (each in paired or _BASIS.match(each) or re.fullmatch(named, each.replace("-", "")))
    )
    settings = job_settings.of_gaussian([*others, "rohf" * ("SCF Done:  E(RO" in job)])
    return _level(method, basis, solvent, "full" * is_full), settings


_PSI4_GEOMETRY = re.compile(r"Geometry \(in \w+\), charge = .*\n\n(?:.*\S.*\n)+")
_PSI4_ENERGY = re.compile(
    r"\n[ \t*!@]*(?:Final )?(?!SCS|SOS|Reference)(?:(double-hybrid) DFT |([\w().-]+) )?"
    rf"[Tt]otal [Ee]nergy(?: \(a\.u\.\))? *[:=] *{_ENERGY}( \[Eh\])?"
)
_PSI4_CALL = re.compile(r"""\b(energy|gradient|opt\w*|freq\w*|hessian) *\( *['"]([^'"]+)['"]""")
_PSI4_CORRELATED = re.compile(r"mp[2-9]|cc|ci|cas|sapt|adc|cepa|dct|dcft|^g2|^td-")


def _psi4(text: str) -> Iterator[Point]:
    release = _last(r"\A(?s:.{0,2000}?)Psi4 ([0-9]+\.[0-9]+)", text)
    if release in ("0.5", "1.0", "1.1"):
        raise RecordError("only the outputs of Psi4 1.2 and later are read; run it again")
    found = re.search(r"(?s)==> Input File <==\s+-{20,}\n(.*?)\n-{20,}", text)
    given = re.sub("#.*", "", found[1]).lower() if found else ""
    calls = _PSI4_CALL.findall(given)
    _refuse_kind(r"bsse_type|tdscf|opt_type\W+irc|\b(sapt|eom-|adc|casscf)\w*", given)
    if "Gh(" in text:
        raise RecordError(_GHOSTS)
    if "==> CBS <==" in text or "CBS Results" in text:
        raise RecordError(f"its energy is extrapolated from several levels; {TO_XYZ}")
    held = r"_dihedral\W+((?:[0-9]+ +){3}[0-9]+)"
    scanned = _dihedrals(held, given, 1) if text.count("Final optimized geometry") > 1 else ()
    *optimizations, rest = re.split(r"Final optimized geometry|Optimization converged!", text)
    settings = job_settings.of_psi4(given)
    first = re.match(rf"(?s).*?{_PSI4_CALL.pattern}[^)]*", given)
    shared = job_settings.of_psi4(first[0] if first else given)
    changing = sorted(each for each in settings if each not in shared or "$" in each)
    levels: list[str] = []
    for number, part in enumerate([*optimizations, rest]):
        optimized = number < len(optimizations)
        plain, *differences = re.split(r"Number of geometries \(including reference\) is", part)
        steps = _steps(plain, _PSI4_GEOMETRY, _PSI4_ENERGY)
        for each in differences:  # since 1.3, the geometry itself comes before the displaced ones
            own = _steps(each, _PSI4_GEOMETRY, _PSI4_ENERGY)
            count = int(_last(r"\A *([0-9]{1,9})", each) or len(own))
            steps += own[: release != "1.2"] + own[count:]
        if optimized:
            steps = steps[-1:]
        elif re.search(r"Step +Total Energy +Delta E", part):
            yield _UNCONVERGED
            continue
        for step in steps:
            point = _psi4_point(step, [name.partition("/")[0] for _, name in calls])
            if changing and not point.problem and point.level in levels:
                raise RecordError(
                    f"its input sets {changing[0]} for only some of its energies; run each job on "
                    "its own"
                )
            levels.append(point.level)
            is_scf = not (
                _PSI4_CORRELATED.search(point.level.partition("/")[0]) or "MP2" in step.text
            )
            point = _with_settings(point, settings - {"freeze_core=true"} if is_scf else settings)
            job = 0 if scanned else number
            yield replace(point, job=job, optimized=optimized, scanned=scanned or None)
    if "Psi4 exiting successfully" not in text.rpartition("Psi4 started on")[2]:
        yield UNFINISHED


def _psi4_point(step: _Step, requested: list[str]) -> Point:
    if re.search("(?i)did not converge|failed to converge", step.text):
        return _SCF_FAILED
    double_hybrid, name, energy, from_df_mp2 = _PSI4_ENERGY.findall(step.text)[-1]
    functional = _last(r"=> Composite Functional: (\S+)", step.text)
    method = name or ("mp2" if from_df_mp2 else functional or "hf")
    method = re.sub("^(df|cd)-", "", functional.lower() if double_hybrid else method.lower())
    correlated = [re.sub("^(df|cd|fno)-", "", n) for n in requested if _PSI4_CORRELATED.search(n)]
    is_expected = method in correlated or (len(correlated) < len(requested) and not name)
    if correlated and not is_expected:
        raise RecordError(
            f"its input asks for {correlated[-1]}, and the last total energy in it is {method}'s; "
            f"{TO_XYZ}"
        )
    basis = re.findall(r"Basis Set: (\S+)", step.text)[:1]
    solvent = "pcm" * (bool(re.search(r"PCM Polarization Energy = *-", step.text)))
    excerpt = f"  ==> Geometry <==\n\n    {step.geometry}\n"
    return Point(excerpt, energy, _level(method, "".join(basis), solvent))


# By the name of cclib's parser: what marks an output's beginning, and what finds its results.
PROGRAMS: dict[str, tuple[str, Callable[[str], Iterator[Point]]]] = {
    "ORCA": (r"\* O   R   C   A \*", _orca),
    "Gaussian": (r"Entering Gaussian System|Gaussian, Inc\.|Entering Link 1 ", _gaussian),
    "Psi4": (r"(?i)Psi4: An Open-Source Ab Initio", _psi4),
}


def program_of(beginning: str) -> str | None:
    """Return the program whose output begins with this text."""
    return next((name for name, (mark, _) in PROGRAMS.items() if re.search(mark, beginning)), None)
