"""Time scans, many subjects, competing events and nested designs at scale.

R's survival package and the `dask` extra are optional.
"""

import tempfile
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

from benchmarks import competing, nested
from benchmarks.harness import (
    can_use_dask,
    dask_cluster,
    main,
    markdown,
    sized,
)
from benchmarks.random_studies import omics_study
from benchmarks.timing import (
    duration,
    in_fresh_process,
    machine,
    peak_bytes,
    timed,
    timed_in_r,
    timed_once,
)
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

N_MARKERS = 3000
N_LOOPED = 60  # a loop over them all would take too long


def omics():
    """Return a study's rows, a Cox fitter, and the arguments of its fit."""
    rows, design, model = omics_study()
    del model["cluster_col"]
    return rows, CaseCohortCoxFitter(design), model


def scan_table(repeats):
    n_markers = sized(N_MARKERS, tiny=10)
    n_looped = sized(N_LOOPED, tiny=2)
    rows, cox, model = omics()
    markers = np.random.default_rng(1).standard_normal((len(rows), n_markers))
    looped_markers = markers[:, :n_looped]
    is_missing = np.random.default_rng(2).random(looped_markers.shape) < 0.05
    with_gaps = np.where(is_missing, np.nan, looped_markers)

    def scan(n_jobs=None, values=markers):
        scanner = MarkerScan(cox, standardize=False, n_jobs=n_jobs)
        scanner.fit(rows, markers=values, **model)
        return scanner.summary[["coef", "se(coef)", "p"]].to_numpy()

    def loop():
        with_marker = model | {"formula": model["formula"] + " + marker"}
        answers = []
        for marker in looped_markers.T:
            cox.fit(rows.assign(marker=marker), **with_marker)
            answers.append((cox.params_["marker"], cox.standard_errors_["marker"]))
        return answers

    with threadpool_limits(1):
        scan_seconds, answer = timed(scan, repeats)
        loop_seconds, loop_answer = timed(loop, repeats)
        gaps_seconds, _ = timed(lambda: scan(values=with_gaps), 1)
    assert_allclose(answer[:n_looped, :2], loop_answer, rtol=1e-6, atol=1e-9)
    scale = n_markers / n_looped
    times = {
        "The scan, on one core": scan_seconds,
        "A loop over our Cox fitter": loop_seconds * scale,
    }

    weighted = rows.assign(weight=cox.fit(rows, **model).weights_)
    marker_columns = pd.DataFrame(looped_markers).add_prefix("marker")
    in_r = timed_in_r("scan", pd.concat([weighted, marker_columns], axis=1), 1)
    if in_r is not None:
        r_seconds, r_answer = in_r
        assert_allclose(r_answer, answer[:n_looped, 0], atol=1e-6)
        times["A loop over R's `coxph`"] = r_seconds * scale
    times["The scan, if each marker has its own gaps"] = gaps_seconds * scale

    workers_seconds, workers_answer = timed(lambda: scan(2), repeats)
    assert_allclose(workers_answer, answer, rtol=1e-10)
    times["The scan, with two workers"] = workers_seconds
    if can_use_dask():
        with dask_cluster():
            dask_seconds, dask_answer = timed(lambda: scan(-1), 1)
        assert_allclose(dask_answer, answer, rtol=1e-10)
        times["The scan, on a local Dask cluster of two"] = dask_seconds

    table = [
        {
            "Work": name,
            "Time": duration(seconds),
            "Over the scan's": f"{seconds / scan_seconds:.2f}",
        }
        for name, seconds in times.items()
    ]
    note = f"Loops and gaps are timed on {n_looped} markers, and scaled. {machine()}"
    return f"{markdown(table)}\n\n{note}"


def scan_from_disk(path, n_markers):
    """Return the time and the peak allocation of a scan of the first markers in a file."""
    rows, cox, model = omics()
    markers = np.load(path, mmap_mode="r")[:, :n_markers]
    tracemalloc.start()
    try:
        with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
            seconds, _ = timed_once(lambda: MarkerScan(cox).fit(rows, markers=markers, **model))
        return seconds, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def disk_table(repeats):
    marker_counts = sized([10_000, 100_000], tiny=[10])
    n_rows = len(omics()[0])
    rng = np.random.default_rng(0)
    table = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "markers.npy"
        markers = np.lib.format.open_memmap(path, "w+", np.float32, (n_rows, max(marker_counts)))
        for row in markers:
            row[:] = rng.standard_normal(len(row), np.float32)
        markers.flush()
        for n_markers in marker_counts:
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
    subjects = roster[: sized(1000, tiny=3)]
    works = {
        "Bands for 1,000 subjects": lambda: cox.confidence_band(subjects),
        "Their absolute risks": lambda: cox.predict_absolute_risk(subjects, 0, 1825),
    }
    return markdown(
        [{"Work": name, "Time": duration(timed(work, repeats)[0])} for name, work in works.items()]
    )


def competing_works(n):
    """Return a label for a cohort of n, and the work to time on it. Each fit precedes its uses."""
    rng = np.random.default_rng(0)
    cohort, _ = competing.draw(rng, "cause-specific", stratified=False, one_cause=True, n=n)
    cohort = cohort.assign(x=rng.standard_normal(n), subcohort=rng.random(n) < 0.03)
    data = (cohort, "time", "event")
    design = CaseCohort("subcohort", case_col="case")
    curves = CaseCohortAalenJohansenFitter(design)
    works = {
        "Aalen-Johansen, with bands": lambda: curves.fit(*data, group_col="g").confidence_band()
    }
    for model in ("cause-specific", "fine-gray"):
        fitter = CaseCohortCompetingRisksFitter(design, model=model)
        works[f"`{model}`: fit"] = partial(fitter.fit, *data, formula="x + g")
        works[f"`{model}`: a band"] = partial(fitter.confidence_band, competing.SUBJECT)
        works[f"`{model}`: two risks, standardised to the roster"] = partial(
            standardized_risk, fitter, cohort, "g", [0, 1], 8
        )
    n_sampled = (cohort["case"] | cohort["subcohort"]).sum()
    return f"{n_sampled:,} sampled of {n:,}", works


def competing_table(repeats):
    rows = {}
    for n in sized([250_000, 1_000_000], tiny=[4000]):
        label, works = competing_works(n)
        for name, work in works.items():
            seconds = timed_once(work)[0]
            peak = peak_bytes(work)
            rows.setdefault(name, {"Work": name})[label] = (
                f"{duration(seconds)}, {peak / 1e6:.0f} MB"
            )
    return markdown(list(rows.values()))


def nested_study(matching):
    """Return the seconds that each step of a nested case-control study takes."""
    n = sized(1_000_000, tiny=10_000)
    cohort = nested.draw_cohort(np.random.default_rng(0), age_scale=True, n=n)
    cohort["event"] &= cohort["event"].cumsum() <= 20_000
    cohort = cohort.sample(frac=1, random_state=0)
    options = nested.MATCHING[matching]
    outcome = {"duration_col": "time", "event_col": "event", "entry_col": "entry"}
    drawing, sets = timed_once(
        lambda: draw_nested_case_control(cohort, **outcome, n_controls=2, **options)
    )
    weighted = CaseCohortCoxFitter(NestedCaseControl("drawn", n_controls=2, **options))
    by_sets = CaseCohortCoxFitter(NestedCaseControl(set_col="set", at_risk_col="at_risk"))
    roster = cohort.assign(drawn=cohort.index.isin(sets.index))
    weighting, _ = timed_once(lambda: weighted.fit(roster, **outcome, formula="x + sex + m"))
    fitting_sets, _ = timed_once(lambda: by_sets.fit(sets, **outcome, formula="x + m"))
    return {
        "Drawing": drawing,
        "Weighting and fitting": weighting,
        "Fitting the sets": fitting_sets,
    }


def nested_table(repeats):
    rows = []
    for matching in ("none", "exact", "exact and caliper"):
        steps, peak = in_fresh_process(nested_study, matching)
        row = {"Matching": matching}
        row |= {step: duration(seconds) for step, seconds in steps.items()}
        row["Peak memory of the process"] = f"{peak / 1e9:.2f} GB"
        rows.append(row)
    return markdown(rows)


TABLES = {
    "scan-speed": (scan_table, 3),
    "scan-disk": (disk_table, 1),
    "subjects": (subjects_table, 3),
    "competing-speed": (competing_table, 1),
    "nested-speed": (nested_table, 1),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", ReliabilityWarning)
    main(__doc__, TABLES)
