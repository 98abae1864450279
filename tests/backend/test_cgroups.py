import math

import pytest

from udejax.backend import cgroups, machine

JOB = "slurm/uid_7/job_1"
VERSIONS = {
    1: (
        f"5:memory:/{JOB}/step_0\n3:cpu,cpuacct:/{JOB}/step_0\n",
        "1 0 0:1 / {0}/memory rw - cgroup cgroup rw,memory\n"
        "2 0 0:2 / {0}/cpu rw - cgroup cgroup rw,cpu,cpuacct\n",
        {
            f"memory/{JOB}/step_0/memory.limit_in_bytes": 2**63 - 4096,
            f"memory/{JOB}/memory.limit_in_bytes": 3_000_000,
        },
    ),
    2: (
        f"0::/{JOB}/step_0\n",
        "1 0 0:1 / {0} rw - cgroup2 cgroup2 rw\n",
        {
            f"{JOB}/step_0/memory.max": "max",
            f"{JOB}/memory.max": 3_000_000,
            "another/memory.max": 1,
        },
    ),
}


@pytest.mark.parametrize("version", VERSIONS)
def test_the_tightest_limit_of_the_own_group_and_those_above_holds(version, tmp_path, monkeypatch):
    groups, mounts, files = VERSIONS[version]
    (tmp_path / "cgroup").write_text(groups)
    (tmp_path / "mountinfo").write_text(mounts.format(tmp_path / "fs"))
    for name, content in files.items():
        (tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "fs" / name).write_text(f"{content}\n")
    monkeypatch.setattr(cgroups, "PROC", tmp_path)
    assert machine.memory() == 3_000_000


def test_without_control_groups_there_is_no_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "PROC", tmp_path)
    assert cgroups.memory_limit() == math.inf
