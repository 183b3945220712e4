"""Time the work of `benchmarks.speed` beside release 0.1, which is read from the git history.

Each version lives in a process of its own. They take turns call by call, so that a change in the
machine's load reaches both.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import cc_survival
from benchmarks import scaling, timing
from benchmarks.harness import DOCS, main, markdown

RELEASE = "7b16c46"
_SECONDS_FOR_EACH = 8


@cache
def works():
    warnings.simplefilter("ignore")
    threadpool_limits(1)  # an idle pool of threads spins, and would slow the other process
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
    } | scaling.works(scaling.COHORT)[0]


def names_and_source():
    return list(works()), Path(cc_survival.__file__).parent.parent


def seconds_of(name):
    work, start = works()[name], time.perf_counter()
    work()
    return time.perf_counter() - start


def worker_in(folder):
    """Start a process that imports the package from a folder."""
    sys.path.insert(0, str(folder))
    try:
        return get_context("spawn").Pool(1)
    finally:
        sys.path.pop(0)


def compare(name, workers, least_turns):
    def turn(order):
        return [own.apply(seconds_of, (name,)) for own in workers[::order]][::order]

    turns = max(least_turns, int(_SECONDS_FOR_EACH / sum(turn(1))))
    old, new = np.array([turn((-1) ** k) for k in range(turns)]).T
    low, middle, high = np.quantile(new / old, [0.25, 0.5, 0.75])
    return {
        "Work": name,
        "0.1": timing.duration(np.median(old)),
        "Now": timing.duration(np.median(new)),
        "Ratio (quartiles)": f"{middle:.2f} ({low:.2f} to {high:.2f})",
    }


def table(least_turns):
    with tempfile.TemporaryDirectory() as folder:
        files = subprocess.check_output(["git", "archive", RELEASE, "cc_survival"], cwd=DOCS.parent)
        subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
        with worker_in(folder) as old, worker_in(DOCS.parent) as new:
            names, source = old.apply(names_and_source)
            if source != Path(folder):
                raise RuntimeError(f"The release was not imported, but the package in {source}.")
            rows = [compare(name, [old, new], least_turns) for name in names]
    return f"{markdown(rows)}\n\n{timing.machine()}"


if __name__ == "__main__":
    main(__doc__, {"beside-release": (table, 10)})
