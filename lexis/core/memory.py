"""The one guard against a request that is too large for memory."""

import os
from contextlib import suppress
from pathlib import Path

from lexis.core.errors import LexisError

GB = 1e9
_ASSUMED_MEMORY = 8 * GB
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """The bytes that one request may take: half of what this process can have."""
    memory = _ASSUMED_MEMORY
    with suppress(AttributeError, ValueError, OSError):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            memory = min(memory, int(Path(path).read_text()))
    with suppress(ImportError):
        import resource

        if (allowed := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            memory = min(memory, allowed)
    return memory / 2


def require_memory(size: float, request: str, remedy: str, limit: float | None = None) -> None:
    """Refuse a `request`, such as "Simulating 10 persons", that would take `size` bytes."""
    origin = " (half of the memory that this process can have)" if limit is None else ""
    limit = memory_limit() if limit is None else limit
    if size > limit:
        raise LexisError(
            f"{request} would take about {size / GB:,.3g} GB; the limit is "
            f"{limit / GB:,.3g} GB{origin}. {remedy}"
        )
