"""The memory guard, on limits that are written to files or mocked."""

from types import SimpleNamespace

import psutil
import pytest

from lexis import LexisError
from lexis.core import memory

MB = 2**20


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def set_up(files, membership="", rlimits=None, addresses=0, resident=0, data=0):
        for name, text in (files | {"cgroup": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        process = SimpleNamespace(
            memory_info=lambda: SimpleNamespace(rss=resident, vms=addresses, data=data),
            rlimit=lambda kind: ((rlimits or {}).get(kind, -1), -1),
        )
        monkeypatch.setattr(psutil, "Process", lambda: process)
        memory._machine_memory.cache_clear()

    monkeypatch.delenv("LEXIS_MEMORY_GB", raising=False)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    yield set_up
    memory._machine_memory.cache_clear()


def test_without_control_groups_or_ulimit_the_memory_is_the_machines(machine, monkeypatch):
    machine({})
    monkeypatch.setattr(memory, "_MEMBERSHIP", memory._CGROUPS / "none")
    monkeypatch.setattr(psutil, "LINUX", False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=64e9))
    assert memory.memory_left() == 64e9


def test_one_setting_overrules_the_machine(machine, monkeypatch):
    machine({"memory.max": 100 * MB})
    monkeypatch.setenv("LEXIS_MEMORY_GB", "2.5")
    assert (memory.memory_limit(), memory.memory_left()) == (1.25e9, 2.5e9)
    for wrong in ("16 GB", "0", "nan"):
        monkeypatch.setenv("LEXIS_MEMORY_GB", wrong)
        with pytest.raises(LexisError, match="LEXIS_MEMORY_GB must be a positive number"):
            memory.memory_left()


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": 100 * MB}),
        ("0::/job/step", {"job/memory.max": 100 * MB, "job/step/memory.max": "max"}),
        ("0::/job/step", {"job/memory.max": 300 * MB, "job/step/memory.max": 100 * MB}),
        ("0::/job", {"job/memory.max": 100 * MB, "other/memory.max": MB}),
        ("4:cpu,memory:/job/step\n0::/", {"memory/job/memory.limit_in_bytes": 100 * MB}),
        ("4:memory:/seen/from/the/host", {"memory/memory.limit_in_bytes": 100 * MB}),
        ("unreadable", {"memory.max": 100 * MB}),
    ],
)
def test_the_tightest_enclosing_group_sets_the_limit(machine, membership, files):
    machine(files, membership)
    assert (memory.memory_limit(), memory.memory_left()) == (50 * MB, 100 * MB)


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux enforces ulimit")
def test_each_limit_counts_what_is_held_against_it(machine):
    held = {"addresses": 90 * MB, "data": 80 * MB, "resident": 70 * MB}
    machine({}, rlimits={psutil.RLIMIT_AS: 100 * MB}, **held)
    assert memory.memory_limit() == 10 * MB
    machine({}, rlimits={psutil.RLIMIT_DATA: 100 * MB}, **held)
    assert memory.memory_limit() == 20 * MB
    machine({"memory.max": 100 * MB}, **held)
    assert memory.memory_limit() == 30 * MB


def test_a_refusal_gives_the_size_the_limit_and_the_remedy(machine):
    machine({"memory.max": 10**8})
    memory.require_peak(9e7, "This", "Ask for less.")
    with pytest.raises(LexisError, match=r"This .* 0.09 GB; the limit is 0.05 GB.* Ask for less"):
        memory.require_memory(9e7, "This", "Ask for less.")
    with pytest.raises(LexisError, match=r"about 2,400 GB; the limit is 0.1 GB"):
        memory.require_peak(2.4e12, "This", "Ask for less.")
