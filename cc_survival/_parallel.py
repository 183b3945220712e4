"""Run tasks through joblib, so that any of its backends serves."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs

from cc_survival._config import Config, configured, current_config


def map_in_order(
    work: Callable[[Any], Any], items: Iterable[Any], n_jobs: int | None
) -> Iterable[Any]:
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


def _run_configured(config: Config, work: Callable[[Any], Any], item: Any) -> Any:
    with configured(config):
        return work(item)
