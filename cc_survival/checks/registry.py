"""The table of checks, and the switches that turn them off.

A check is an exact fact about the data, or a test. A test's level is `FALSE_ALARMS` unless its
docstring gives another. Where a fault matters only beyond some size, the docstring gives that too.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import wraps
from inspect import cleandoc
from typing import Any, ParamSpec, TypeAlias

from lifelines.exceptions import ConvergenceWarning

from cc_survival._config import configured, current_config
from cc_survival._messages import check_among, check_flag
from cc_survival.fits.findings import Finding
from cc_survival.inputs.frames import as_list

# The chance that one test warns of a sound study.
FALSE_ALARMS = 0.0005

# What a check yields for each fault: the columns that it concerns, and a message.
Faults: TypeAlias = Iterator[tuple[Iterable[Any], str]]
# The parameters of a check, which its decorator passes on unchanged.
Arguments = ParamSpec("Arguments")


@dataclass(frozen=True)
class Check:
    """A check's stable `code`, the class of its warning, and a sentence on what it finds."""

    code: str
    category: type[Warning]
    description: str

    @property
    def is_on(self) -> bool:
        """Whether `config_context` allows it. A failure to converge is silenced only by name."""
        config = current_config()
        if self.code in config.skip:
            return False
        return config.checks or self.category is ConvergenceWarning


# Every check, by its code. The decorator `check` fills it as each module is imported.
CHECKS: dict[str, Check] = {}


def check(
    code: str, category: type[Warning]
) -> Callable[[Callable[Arguments, Faults]], Callable[Arguments, list[Finding]]]:
    """Register a generator of `Faults`. It then returns findings, or none if it is switched off.

    The first paragraph of its docstring is its line in the manual.
    """

    def register(find: Callable[Arguments, Faults]) -> Callable[Arguments, list[Finding]]:
        first_paragraph, _, _ = cleandoc(find.__doc__ or "").partition("\n\n")
        entry = Check(code, category, description=" ".join(first_paragraph.split()))
        CHECKS[code] = entry

        @wraps(find)
        def findings(*args: Arguments.args, **kwargs: Arguments.kwargs) -> list[Finding]:
            if not entry.is_on:
                return []
            return [
                Finding(code, category.__name__, tuple(columns), message)
                for columns, message in find(*args, **kwargs)
            ]

        return findings

    return register


def switched_off() -> tuple[str, ...]:
    """Return the codes of the checks that are not being made."""
    config = current_config()
    if config.checks and not config.skip:
        return ()
    return tuple(code for code, entry in CHECKS.items() if not entry.is_on)


@contextmanager
def config_context(
    *, checks: bool | None = None, skip: str | list[str] | None = None
) -> Iterator[None]:
    """Switch checks off for a block of code.

    It holds in this thread, and in the workers that this package starts for its own ``n_jobs``.
    A check that is off gives no warning and no row of `findings_`, and the summary says so.

    Parameters
    ----------
    checks : bool, optional
        False switches off every check but those of convergence. By default, it stays as it is.
    skip : str or list of str, optional
        The codes of checks to switch off, beside any that an enclosing block skips.

    Examples
    --------
    >>> import cc_survival
    >>> with cc_survival.config_context(skip=["thin-stratum"]):
    ...     pass
    """
    config = current_config()
    if checks is not None:
        check_flag("checks", checks)
        config = replace(config, checks=bool(checks))
    codes = list(skip) if isinstance(skip, set | frozenset) else as_list(skip)
    check_among("skip", codes, sorted(CHECKS), n_listed=len(CHECKS))
    with configured(replace(config, skip=config.skip.union(codes))):
        yield
