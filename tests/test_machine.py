import pytest
from ase import units as ase_units

from optbench import machine, units
from optbench.engines.base import GIB
from optbench.workers.resources import divide_machine

V2 = {
    "proc/self/cgroup": "0::/job/step",
    "sys/fs/cgroup/job/cpu.max": "100000 100000",
    "sys/fs/cgroup/job/memory.max": "5000",
    "sys/fs/cgroup/job/memory.stat": "anon 1000\nfile 3000",
    "sys/fs/cgroup/job/step/cpu.max": "max 100000",
    "sys/fs/cgroup/job/step/memory.max": "max",
}
V1 = {
    "proc/self/cgroup": "4:cpu,cpuacct:/job\n3:memory:/job",
    "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_quota_us": "50000",
    "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_period_us": "100000",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "-1",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000",
    "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "5000",
    "sys/fs/cgroup/memory/job/memory.stat": "cache 3000\ntotal_rss 1000",
}


@pytest.mark.parametrize("files", [V1, V2])
def test_cgroup_limits_are_obeyed(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (machine.usable_cores(tmp_path), machine.usable_memory(tmp_path)) == (1, 4000)


@pytest.mark.parametrize(
    ("asked", "memory", "workers", "threads"),
    [(None, 64, 8, 1), (None, 9, 2, 4), (None, 1, 1, 8), (3, 9, 3, 1)],
)
def test_workers_fit_cores_and_memory(asked, memory, workers, threads):
    shares = divide_machine(asked, 4 * GIB, cores=8, memory=memory * GIB)
    assert (len(shares), shares[0].threads) == (workers, threads)
    assert sum(share.memory_bytes for share in shares) < memory * GIB


def test_units_are_those_of_ase():
    ours = [units.HARTREE, units.BOHR, units.KCAL_PER_MOL, units.KJ_PER_MOL]
    theirs = [ase_units.Hartree, ase_units.Bohr, ase_units.kcal, ase_units.kJ]
    theirs[2:] = [energy / ase_units.mol for energy in theirs[2:]]
    assert ours == pytest.approx(theirs, rel=1e-7)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("AMD EPYC", "AMD EPYC, family 25, model 1"), ("AMD  EPYC 7763", "AMD EPYC 7763")],
)
def test_a_processor_without_a_number_is_named_with_its_generation(tmp_path, name, expected):
    (tmp_path / "proc").mkdir()
    text = f"processor\t: 0\ncpu family\t: 25\nmodel\t\t: 1\nmodel name\t: {name}\nbugs\t\t:\n\n"
    (tmp_path / "proc/cpuinfo").write_text(text * 2)
    assert machine.processor_name(tmp_path) == expected
