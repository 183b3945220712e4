"""Refuse a result that cannot fit in memory, before any of it is allocated."""

import os
from contextlib import suppress
from pathlib import Path

# The memory that is assumed where the system does not say, as on Windows.
_ASSUMED_BYTES = 32e9
# Below this size, it is not worth asking the system.
_BYTES_THAT_ALWAYS_FIT = 1e8
# Computing a table holds about this many arrays of its size at once.
_WORKING_COPIES = 3
_BYTES_PER_FLOAT = 8.0
_BYTES_PER_GB = 1e9


def _memory_limit() -> float:
    """Return the bytes allowed by the machine, the container or the process, whichever is least."""
    limit = _ASSUMED_BYTES
    with suppress(AttributeError, ValueError, OSError):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(ValueError, OSError):  # a container may allow less than the host has
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError):  # and so may the limits of the process, as from ulimit
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            soft_limit = resource.getrlimit(kind)[0]
            if soft_limit != resource.RLIM_INFINITY:
                limit = min(limit, soft_limit)
    return limit


def check_fits_in_memory(n_rows: int, n_columns: int, what: str, remedy: str) -> None:
    """Raise MemoryError if a table of this shape, with its working copies, cannot be held."""
    needed = _BYTES_PER_FLOAT * n_rows * n_columns * _WORKING_COPIES
    if needed <= _BYTES_THAT_ALWAYS_FIT:
        return
    limit = _memory_limit()
    if needed > limit:
        raise MemoryError(
            f"{what} would have {n_rows:,} rows and {n_columns:,} columns and take "
            f"{needed / _BYTES_PER_GB:,.0f} GB to compute, but only "
            f"{limit / _BYTES_PER_GB:,.0f} GB may be used. {remedy}"
        )
