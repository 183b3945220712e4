"""Run tasks through joblib, so that any of its backends serves."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

from joblib import Parallel, delayed, effective_n_jobs

from cc_survival._config import Config, configured, current_config

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def map_in_order(
    work: Callable[[_Item], _Result], items: Iterable[_Item], n_jobs: int | None
) -> Iterable[_Result]:
    """Yield the result for each item, taking up only a few items ahead of the workers.

    The workers have the caller's `config_context`.
    """
    if effective_n_jobs(n_jobs) == 1:
        return map(work, items)
    try:
        parallel = Parallel(n_jobs, return_as="generator", batch_size=1, max_nbytes=None)
    except ValueError:  # a backend that cannot yield results as they come
        parallel = Parallel(n_jobs, batch_size=1, max_nbytes=None)
    # Dask hashes the function, and hangs if it cannot. A partial hashes, whatever it holds.
    task = delayed(partial(_run_configured, current_config(), work))
    return parallel(task(item) for item in items)


def _run_configured(config: Config, work: Callable[[_Item], _Result], item: _Item) -> _Result:
    """Do the work for one item, in a worker, under the caller's settings."""
    with configured(config):
        return work(item)
