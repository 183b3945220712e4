"""Random numbers in blocks that any process can regenerate from the fit's one seed."""

import secrets
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

# People times replicates in a block: half a megabyte an array, which stays in the cache.
_BLOCK_ELEMENTS = 2**16
_BLOCK_LIMITS = (4, 250)


class Stream(IntEnum):
    """Independent uses of one seed."""

    MODEL = 0
    STRATEGY = 1
    RESAMPLES = 2
    GAUSSIAN = 3


def fix_seed(random_state: Any) -> int:
    """Turn any of NumPy's or scikit-learn's kinds of `random_state` into one integer."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if isinstance(random_state, int | np.integer) and random_state >= 0:
        return int(random_state)
    if random_state is None:
        return secrets.randbits(63)
    if isinstance(random_state, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(random_state).integers(2**63))
    raise ValueError(
        "random_state must be None, a non-negative integer or a NumPy generator; "
        f"got {random_state!r}."
    )


def generator(seed: int, stream: Stream, index: int = 0) -> np.random.Generator:
    """Return the generator of one block of one stream."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), index)))


@dataclass(frozen=True)
class Block:
    """The replicates ``start <= b < start + size``."""

    seed: int
    start: int
    size: int

    def rng(self, stream: Stream) -> np.random.Generator:
        """Return this block's generator."""
        return generator(self.seed, stream, self.start)


def split_into_blocks(seed: int, n_replicates: int, n_people: int) -> list[Block]:
    """Split the replicates in a way that depends on the data alone, never on `n_jobs`."""
    size = 2 * int(np.clip(_BLOCK_ELEMENTS // n_people, *_BLOCK_LIMITS) // 2)  # even is faster
    starts = range(0, n_replicates, size)
    return [Block(seed, start, min(size, n_replicates - start)) for start in starts]
