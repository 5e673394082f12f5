"""The one guard against a request that is too large for memory.

The memory is the machine's, or the container's if that is less. The environment variable
LEXIS_MEMORY_GB overrules both.
"""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from lexis.core.errors import LexisError, count

GB = 1e9
_FEW = 100_000
_SETTING = "LEXIS_MEMORY_GB"
_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


def memory_limit() -> float:
    """The bytes that one request may take: half of what this process can have, if that is left."""
    return max(0.0, min(min(allowed / 2, allowed - held) for allowed, held in _budgets()))


def memory_left() -> float:
    """The bytes that this process can still take."""
    return max(0.0, min(allowed - held for allowed, held in _budgets()))


def require_memory(size: float, request: str, remedy: str, limit: float | None = None) -> None:
    """Refuse a `request`, such as "Simulating 10 persons", that would take `size` bytes."""
    if limit is None:
        origin = (
            f" (half of the memory that this process can have, or what is left; see {_SETTING})"
        )
        _refuse_above(memory_limit(), origin, size, request, remedy)
    else:
        _refuse_above(limit, "", size, request, remedy)


def require_peak(size: float, request: str, remedy: str) -> None:
    """As `require_memory`, where `size` counts all working copies, and so may take all there is."""
    origin = f" (the memory that this process has left; see {_SETTING})"
    _refuse_above(memory_left(), origin, size, request, remedy)


def require_curves(curves: int, times: int, columns: float = 0, working: float = 0) -> None:
    """Refuse estimates beside so many `columns`, or the `working` numbers behind one curve."""
    require_peak(
        max(curves * times * (120 + 24 * columns), 8 * working),
        f"Predicting {count(curves, 'curve')} at {count(times, 'time')}",
        "Ask for fewer times with times=, or for fewer curves at once.",
    )


def require_values(values: object, what: str) -> None:
    """Refuse a `range` that is too long to write out, as a list and then as an array."""
    if isinstance(values, range) and (size := (values.stop - values.start) // values.step) > _FEW:
        require_memory(64 * size, f"Writing out the {size:,} values of {what}", "Give fewer.")


def _refuse_above(limit: float, origin: str, size: float, request: str, remedy: str) -> None:
    if size > limit:
        raise LexisError(
            f"{request} would take about {_gigabytes(size)}; the limit is "
            f"{_gigabytes(limit)}{origin}. {remedy}"
        )


def _gigabytes(size: float) -> str:
    return f"{size / GB:,.0f} GB" if size >= 100 * GB else f"{size / GB:.3g} GB"


def _budgets() -> list[tuple[float, float]]:
    """Each limit on this process, with the bytes that it already holds against that limit."""
    process = psutil.Process()
    held = process.memory_info()
    # Pages that are shared with files are given back when memory runs short.
    own: float = held.rss - getattr(held, "shared", 0)
    budgets = [(_declared_memory() or _machine_memory(), own)]
    if psutil.LINUX:  # `ulimit -v` and `ulimit -d`, which other systems do not enforce
        for kind, used in [(psutil.RLIMIT_AS, held.vms), (psutil.RLIMIT_DATA, held.data)]:
            if (allowed := process.rlimit(kind)[0]) > 0:
                budgets.append((allowed, used))
    return budgets


def _declared_memory() -> float | None:
    if not (setting := os.environ.get(_SETTING)):
        return None
    with suppress(ValueError):
        if float(setting) > 0:
            return float(setting) * GB
    raise LexisError(f"{_SETTING} must be a positive number, such as 16, not {setting!r}.")


@cache
def _machine_memory() -> float:
    """The memory of the machine, or of the container or batch job if that is less."""
    memory = psutil.virtual_memory().total
    for path in _cgroup_limit_files():
        with suppress(OSError, ValueError):  # no such group here, or "max"
            memory = min(memory, int(path.read_bytes()))
    return memory


def _cgroup_limit_files() -> list[Path]:
    """The limits of this process's control group and all above it, in versions 2 and 1."""
    own: dict[str, str] = {}
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            own |= dict.fromkeys(controllers.split(","), group)
    files = []
    for controller, name in [("", "memory.max"), ("memory", "memory.limit_in_bytes")]:
        path = Path(own.get(controller, "").lstrip("/"))
        files += [_CGROUPS / controller / folder / name for folder in (path, *path.parents)]
    return files
