"""Time the work of `benchmarks.speed` beside release 0.1, which is read from the git history.

Each version lives in a process of its own. They take turns call by call, so that a change in the
machine's load reaches both.
"""

import subprocess
import sys
import tempfile
import warnings
from contextlib import contextmanager
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import cc_survival
from benchmarks import scaling, timing
from benchmarks.harness import DOCS, each, is_tiny, main, markdown, sized

RELEASE = "7b16c46"
_SECONDS_FOR_EACH = 8  # quick work gets more turns, until it has taken about this long


@cache
def works():
    wilms = timing.wilms_rows()

    def answered(fit):
        return lambda: timing.answer_of(fit())

    return {
        "Wilms Cox fit": answered(timing.our_cox(*wilms)),
        "Cox fit, 94,000 rows": answered(timing.our_cox(*timing.biobank(10**6))),
        "Wilms, 1,000 refits and a band": timing.our_refits_and_band(*wilms),
        "Wilms Kaplan-Meier with errors": timing.our_kaplan_meier(),
        "The same, with hybrid bands": timing.our_kaplan_meier(cc_survival.HybridBootstrap(3000)),
        "Sieve of a stated degree, 200 refits": timing.our_sieve(timing.icods_rows()),
        "Accelerated hazards, 804 rows": answered(timing.our_accelerated_hazards()),
    } | scaling.works(sized(scaling.COHORT, tiny=scaling.TINY_COHORT))[0]


def names_and_source():
    return list(works()), Path(cc_survival.__file__).parent.parent


def seconds_of(name):
    seconds, _ = timing.timed_once(works()[name])
    return seconds


def prepare_worker():
    warnings.simplefilter("ignore")
    threadpool_limits(1)  # an idle pool of threads spins, and would slow the other process


def worker_in(folder):
    """Start a process that imports the package from a folder."""
    sys.path.insert(0, str(folder))
    try:
        return get_context("spawn").Pool(1, initializer=prepare_worker)
    finally:
        sys.path.pop(0)


class ThisProcess:
    """What stands in for a worker in tiny mode."""

    def apply(self, function, arguments=()):
        return function(*arguments)


@contextmanager
def old_and_new_workers():
    """Yield a worker that has imported the release, and one that has imported today's package."""
    if is_tiny():
        yield ThisProcess(), ThisProcess()
        works.cache_clear()
        return
    with tempfile.TemporaryDirectory() as folder:
        files = subprocess.check_output(["git", "archive", RELEASE, "cc_survival"], cwd=DOCS.parent)
        subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
        with worker_in(folder) as old, worker_in(DOCS.parent) as new:
            _, source = old.apply(names_and_source)
            if source != Path(folder):
                raise RuntimeError(f"The release was not imported, but the package in {source}.")
            yield old, new


def compare(name, old, new, least_turns):
    """Return the table's row for one piece of work."""

    def turn(old_goes_first):
        order = (old, new) if old_goes_first else (new, old)
        seconds = {worker: worker.apply(seconds_of, (name,)) for worker in order}
        return seconds[old], seconds[new]

    warm_up_seconds = sum(turn(old_goes_first=True))
    n_turns = max(least_turns, int(sized(_SECONDS_FOR_EACH, tiny=0) / warm_up_seconds))
    turns = [turn(old_goes_first=k % 2 == 0) for k in range(n_turns)]
    old_seconds, new_seconds = np.array(turns).T
    low, middle, high = np.quantile(new_seconds / old_seconds, [0.25, 0.5, 0.75])
    return {
        "Work": name,
        "0.1": timing.duration(np.median(old_seconds)),
        "Now": timing.duration(np.median(new_seconds)),
        "Ratio (quartiles)": f"{middle:.2f} ({low:.2f} to {high:.2f})",
    }


def table(least_turns):
    with old_and_new_workers() as (old, new):
        names, _ = old.apply(names_and_source)
        rows = [compare(name, old, new, least_turns) for name in each(names)]
    return f"{markdown(rows)}\n\n{timing.machine()}"


TABLES = {"beside-release": (table, 10)}

if __name__ == "__main__":
    main(__doc__, TABLES)
