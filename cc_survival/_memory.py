"""Refuse a result that cannot fit in memory, before any of it is allocated."""

import os
from contextlib import suppress
from pathlib import Path

_ASSUMED_BYTES = 32e9  # where the system does not say, as on Windows
_ALWAYS_FITS = 1e8
_WORKING_COPIES = 3


def _memory_limit() -> float:
    limit = _ASSUMED_BYTES
    with suppress(AttributeError, ValueError, OSError):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(ValueError, OSError):  # a container may allow less than the host has
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError):  # and so may the process's own limits, as from ulimit
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            if (own := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limit = min(limit, own)
    return limit


def check_fits_in_memory(n_rows: int, n_columns: int, what: str, remedy: str) -> None:
    """Raise MemoryError if a table of this shape, with its working copies, cannot be held."""
    needed = 8.0 * n_rows * n_columns * _WORKING_COPIES
    if needed > _ALWAYS_FITS and needed > (limit := _memory_limit()):
        raise MemoryError(
            f"{what} would have {n_rows:,} rows and {n_columns:,} columns and take "
            f"{needed / 1e9:,.0f} GB to compute, but only {limit / 1e9:,.0f} GB may be used. "
            f"{remedy}"
        )
