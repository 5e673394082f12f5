"""The memory guard, on limits that are written to files or mocked."""

import mmap

import pytest

from lexis import LexisError
from lexis.core import memory

resource = pytest.importorskip("resource")
MB = 2**20


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def set_up(files, membership="", rlimits=None, addresses=0, resident=0, data=0):
        pages = [size // mmap.PAGESIZE for size in (addresses, resident, 0, 0, 0, data, 0)]
        files = files | {"statm": " ".join(map(str, pages)), "cgroup": membership}
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(resource, "getrlimit", lambda kind: ((rlimits or {}).get(kind, -1), -1))
        memory._machine_memory.cache_clear()

    monkeypatch.setattr(memory, "_USAGE", tmp_path / "statm")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    yield set_up
    memory._machine_memory.cache_clear()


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


def test_each_limit_counts_what_is_held_against_it(machine):
    held = {"addresses": 90 * MB, "data": 80 * MB, "resident": 70 * MB}
    machine({}, rlimits={resource.RLIMIT_AS: 100 * MB}, **held)
    assert memory.memory_limit() == 10 * MB
    machine({}, rlimits={resource.RLIMIT_DATA: 100 * MB}, **held)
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
