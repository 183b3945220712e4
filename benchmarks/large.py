"""Time scans, many subjects, competing events and nested designs at scale.

R's survival package and the `dask` extra are optional.
"""

import tempfile
import time
import tracemalloc
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

from benchmarks import competing, nested
from benchmarks.harness import dask_cluster, main, markdown
from benchmarks.random_studies import Setting, baseline_rate, simulate_study
from benchmarks.timing import duration, in_fresh_process, machine, timed, timed_in_r
from cc_survival import (
    CaseCohort,
    CaseCohortAalenJohansenFitter,
    CaseCohortCompetingRisksFitter,
    CaseCohortCoxFitter,
    MarkerScan,
    NestedCaseControl,
    ReliabilityWarning,
)
from cc_survival.datasets import load_wilms
from cc_survival.planning import draw_nested_case_control
from cc_survival.statistics import standardized_risk

N_MARKERS, N_LOOPED = 3000, 60


def once(work):
    start, answer = time.perf_counter(), work()
    return time.perf_counter() - start, answer


def omics():
    setting = Setting(2150, 2000, 40_000, 20, 20, True, "light", "normal", 0.3, "simple")
    rows, design, model = simulate_study(setting, baseline_rate(setting), np.random.default_rng(0))
    del model["cluster_col"]
    return rows, CaseCohortCoxFitter(design), model


def scan_table(repeats):
    rows, cox, model = omics()
    markers = np.random.default_rng(1).standard_normal((len(rows), N_MARKERS))
    gappy = np.where(
        np.random.default_rng(2).random((len(rows), N_LOOPED)) < 0.05, np.nan, markers[:, :N_LOOPED]
    )

    def scan(n_jobs=None, values=markers):
        table = (
            MarkerScan(cox, standardize=False, n_jobs=n_jobs)
            .fit(rows, markers=values, **model)
            .summary
        )
        return table[["coef", "se(coef)", "p"]].to_numpy()

    def loop():
        wider = model | {"formula": model["formula"] + " + marker"}
        fits = (cox.fit(rows.assign(marker=own), **wider) for own in markers.T[:N_LOOPED])
        return [(own.params_["marker"], own.standard_errors_["marker"]) for own in fits]

    with threadpool_limits(1):
        (alone, answer), (looped, expected) = timed(scan, repeats), timed(loop, repeats)
        each_own = timed(lambda: scan(values=gappy), 1)[0]
    assert_allclose(answer[:N_LOOPED, :2], expected, rtol=1e-6, atol=1e-9)
    scale = N_MARKERS / N_LOOPED
    seconds = {"The scan, on one core": alone, "A loop over our Cox fitter": looped * scale}
    weights = cox.fit(rows, **model).weights_
    named = pd.DataFrame(markers[:, :N_LOOPED]).add_prefix("marker")
    if in_r := timed_in_r("scan", pd.concat([rows.assign(weight=weights), named], axis=1), 1):
        assert_allclose(in_r[1], answer[:N_LOOPED, 0], atol=1e-6)
        seconds["A loop over R's `coxph`"] = in_r[0] * scale
    seconds["The scan, if each marker has its own gaps"] = each_own * scale
    seconds["The scan, with two workers"], shared = timed(lambda: scan(2), repeats)
    assert_allclose(shared, answer, rtol=1e-10)
    if find_spec("distributed"):
        with dask_cluster():
            seconds["The scan, on a local Dask cluster of two"], shared = timed(lambda: scan(-1), 1)
        assert_allclose(shared, answer, rtol=1e-10)
    table = [
        {"Work": name, "Time": duration(own), "Over the scan's": f"{own / alone:.2f}"}
        for name, own in seconds.items()
    ]
    return (
        f"{markdown(table)}\n\nLoops and gaps are timed on {N_LOOPED} markers, and scaled. "
        f"{machine()}"
    )


def scan_from_disk(path, n_markers):
    warnings.simplefilter("ignore", ReliabilityWarning)
    (rows, cox, model), markers = omics(), np.load(path, mmap_mode="r")[:, :n_markers]
    tracemalloc.start()
    seconds = once(lambda: MarkerScan(cox).fit(rows, markers=markers, **model))[0]
    return seconds, tracemalloc.get_traced_memory()[1]


def disk_table(repeats):
    n_rows, rng, table = len(omics()[0]), np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "markers.npy"
        markers = np.lib.format.open_memmap(path, "w+", np.float32, (n_rows, 100_000))
        for row in markers:
            row[:] = rng.standard_normal(len(row), np.float32)
        markers.flush()
        for n_markers in (10_000, 100_000):
            (seconds, peak), _ = in_fresh_process(scan_from_disk, path, n_markers)
            table.append(
                {
                    "Markers": f"{n_markers:,}",
                    "Time": duration(seconds),
                    "Peak allocation": f"{peak / 1e6:.0f} MB",
                }
            )
    return f"{markdown(table)}\n\nTracing the allocations slows both."


def subjects_table(repeats):
    roster = load_wilms()
    cox = CaseCohortCoxFitter(CaseCohort("subcohort", stratum_col="stratum"), random_state=0)
    cox.fit(roster, "time", "event", formula="stage2 + stage3 + stage4 + unfavourable + age")
    works = {
        "Bands for 1,000 subjects": lambda: cox.confidence_band(roster[:1000]),
        "Their absolute risks": lambda: cox.predict_absolute_risk(roster[:1000], 0, 1825),
    }
    return markdown(
        [{"Work": name, "Time": duration(timed(work, repeats)[0])} for name, work in works.items()]
    )


def competing_works(n):
    rng = np.random.default_rng(0)
    cohort = competing.draw(rng, "cause-specific", False, True, n=n)[0]
    cohort = cohort.assign(x=rng.standard_normal(n), subcohort=rng.random(n) < 0.03)
    data, design = (cohort, "time", "event"), CaseCohort("subcohort", case_col="case")
    curves = CaseCohortAalenJohansenFitter(design)
    works = {
        "Aalen-Johansen, with bands": lambda: curves.fit(*data, group_col="g").confidence_band()
    }
    for model in ("cause-specific", "fine-gray"):
        own = CaseCohortCompetingRisksFitter(design, model=model)
        works[f"`{model}`: fit"] = lambda own=own: own.fit(*data, formula="x + g")
        works[f"`{model}`: a band"] = lambda own=own: own.confidence_band(competing.SUBJECT)
        works[f"`{model}`: two risks, standardised to the roster"] = lambda own=own: (
            standardized_risk(own, cohort, "g", [0, 1], 8)
        )
    return f"{(cohort['case'] | cohort['subcohort']).sum():,} sampled of {n:,}", works


def competing_table(repeats):
    rows = {}
    for n in (250_000, 1_000_000):
        label, works = competing_works(n)
        for name, work in works.items():
            seconds = once(work)[0]
            tracemalloc.start()
            work()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            rows.setdefault(name, {"Work": name})[label] = (
                f"{duration(seconds)}, {peak / 1e6:.0f} MB"
            )
    return markdown(list(rows.values()))


def nested_study(matching):
    cohort, options = (
        nested.draw_cohort(np.random.default_rng(0), True, 1_000_000),
        nested.MATCHING[matching],
    )
    cohort["event"] &= cohort["event"].cumsum() <= 20_000
    cohort = cohort.sample(frac=1, random_state=0)
    outcome = {"duration_col": "time", "event_col": "event", "entry_col": "entry"}
    drawing, sets = once(
        lambda: draw_nested_case_control(cohort, **outcome, n_controls=2, **options)
    )
    weighted = CaseCohortCoxFitter(NestedCaseControl("drawn", n_controls=2, **options))
    by_sets = CaseCohortCoxFitter(NestedCaseControl(set_col="set", at_risk_col="at_risk"))
    roster = cohort.assign(drawn=cohort.index.isin(sets.index))
    return {
        "Drawing": drawing,
        "Weighting and fitting": once(
            lambda: weighted.fit(roster, **outcome, formula="x + sex + m")
        )[0],
        "Fitting the sets": once(lambda: by_sets.fit(sets, **outcome, formula="x + m"))[0],
    }


def nested_table(repeats):
    rows = []
    for matching in ("none", "exact", "exact and caliper"):
        seconds, peak = in_fresh_process(nested_study, matching)
        times = {name: duration(own) for name, own in seconds.items()}
        rows.append(
            {"Matching": matching} | times | {"Peak memory of the process": f"{peak / 1e9:.2f} GB"}
        )
    return markdown(rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ReliabilityWarning)
    tables = {
        "scan-speed": (scan_table, 3),
        "scan-disk": (disk_table, 1),
        "subjects": (subjects_table, 3),
        "competing-speed": (competing_table, 1),
        "nested-speed": (nested_table, 1),
    }
    main(__doc__, tables)
