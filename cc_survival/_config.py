"""Which checks are switched on, in this thread."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(frozen=True)
class Config:
    """The settings that `config_context` changes.

    Attributes
    ----------
    checks : bool
        Whether any check is run.
    skip : frozenset of str
        The codes of the checks that are not run.
    """

    checks: bool = True
    skip: frozenset[str] = frozenset()


_DEFAULT = Config()
_CURRENT = ContextVar("cc_survival_config", default=_DEFAULT)


def current_config() -> Config:
    """Return the settings in force."""
    return _CURRENT.get()


@contextmanager
def configured(config: Config) -> Iterator[None]:
    """Put some settings in force for a block of code."""
    token = _CURRENT.set(config)
    try:
        yield
    finally:
        _CURRENT.reset(token)
