"""Compare designs by drawing each many times from a fully measured cohort."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Floats
from cc_survival._limits import MOST_RESAMPLES
from cc_survival._messages import (
    check_among,
    check_whole_number,
)
from cc_survival._parallel import map_in_order
from cc_survival.checks.runner import merged, warn_of
from cc_survival.designs.case_cohort import CaseCohort
from cc_survival.designs.full_cohort import FullCohort
from cc_survival.designs.nested_case_control import NestedCaseControl
from cc_survival.fits.analysis import Analysis
from cc_survival.fits.findings import Finding
from cc_survival.fitters.base import analysis_of
from cc_survival.fitters.cox import CaseCohortCoxFitter
from cc_survival.fitters.sequence import run_analysis
from cc_survival.inputs.frames import as_frame
from cc_survival.planning.drawing import draw_subcohort
from cc_survival.planning.nested import draw_nested_case_control
from cc_survival.variance.streams import fix_seed

_DRAWS_PER_TASK = 25


def compare_designs(
    cohort: Any,
    duration_col: Any,
    event_col: Any,
    designs: Mapping[str, Mapping[str, Any]],
    *,
    formula: str,
    entry_col: Any = None,
    method: str = "ipw",
    n_draws: int = 200,
    n_jobs: int | None = None,
    random_state: Any = None,
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Compare designs by drawing samples again and again from a fully measured cohort.

    Parameters
    ----------
    cohort : DataFrame
    duration_col, event_col : str
    designs : mapping
        From a name to the arguments of `draw_subcohort`, such as
        ``{"size": 400, "stratum_col": "hospital"}``, or to those of
        `draw_nested_case_control`, such as ``{"n_controls": 2}``. A nested design may add
        ``"method"``: ``"thomas"``, the default, or ``"ipw"`` for Samuelsen's weights. In place of
        a size, ``"assays_of"`` names an earlier design, and gives the subcohort with which as many
        people are measured.
    formula, entry_col, method, context
        The Cox model, as for `CaseCohortCoxFitter`.
    n_draws : int, default 200
    n_jobs : int, optional
        Parallel jobs, through joblib. The results do not depend on it.
    random_state : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        By design and covariate: the ``cohort coef``, the ``mean coef`` and ``mean se`` of the
        draws, their variance (``sampling variance``), the ``efficiency`` that it implies, and
        the mean number of people measured (``assays``).
    """
    check_whole_number("n_draws", n_draws, 2, MOST_RESAMPLES)
    frame = as_frame(cohort, "cohort").reset_index(drop=True)
    outcome = {"duration_col": duration_col, "event_col": event_col, "entry_col": entry_col}
    whole = CaseCohortCoxFitter(FullCohort())
    whole.fit(frame, **outcome, formula=formula, context=context)
    model = analysis_of(whole)
    seeds = np.random.default_rng(fix_seed(random_state)).integers(2**63, size=n_draws)
    batches = np.array_split(seeds, -(-n_draws // _DRAWS_PER_TASK))
    tables: dict[str, pd.DataFrame] = {}
    for name, given in designs.items():
        options = dict(given)
        if (other := options.pop("assays_of", None)) is not None:
            check_among("assays_of, which names an earlier design,", [other], tables)
            n_cases = whole.design_summary_["sampled cases"].sum()
            share = (tables[other]["assays"].iloc[0] - n_cases) / (len(frame) - n_cases)
            options["size"] = round(share * len(frame))
        fit_draws = partial(_fit_draws, frame, options, outcome, model, method)
        done = list(map_in_order(fit_draws, batches, n_jobs))
        coef, error, assays = np.concatenate([own for own, _ in done]).swapaxes(0, 1)
        warn_of(merged([of_draw for _, findings in done for of_draw in findings], "draws"))
        added, own = coef.var(axis=0, ddof=1), whole.standard_errors_**2
        tables[name] = pd.DataFrame(
            {
                "cohort coef": whole.params_,
                "mean coef": coef.mean(axis=0),
                "mean se": error.mean(axis=0),
                "sampling variance": added,
                "efficiency": own / (own + added),
                "assays": assays.mean(axis=0),
            }
        )
    return pd.concat(tables, names=["design"])


def _draw(
    frame: pd.DataFrame, options: dict[str, Any], outcome: dict[str, Any], method: str, seed: int
) -> tuple[pd.DataFrame, CaseCohortCoxFitter]:
    if "n_controls" not in options:
        drawn = draw_subcohort(frame, **options, random_state=seed).to_numpy()
        design = CaseCohort("subcohort", stratum_col=options.get("stratum_col"))
        return frame.assign(subcohort=drawn), CaseCohortCoxFitter(
            design, method=method, random_state=seed
        )
    own = dict(options)
    method = own.pop("method", "thomas")
    sets = draw_nested_case_control(frame, **outcome, **own, random_state=seed)
    if method == "thomas":
        return sets, CaseCohortCoxFitter(
            NestedCaseControl(set_col="set", at_risk_col="at_risk", **own)
        )
    roster = frame.assign(ever_drawn=frame.index.isin(sets.index))
    return roster, CaseCohortCoxFitter(NestedCaseControl("ever_drawn", **own), method=method)


def _fit_draws(
    frame: pd.DataFrame,
    options: dict[str, Any],
    outcome: dict[str, Any],
    model: Analysis,
    method: str,
    seeds: Floats,
) -> tuple[Floats, list[tuple[Finding, ...]]]:
    """Return each draw's coefficients, errors and assays, and its findings.

    The spread of the draws is reported, so their intervals are not checked.
    """
    results, findings = [], []
    for seed in seeds:
        data, cox = _draw(frame, options, outcome, method, seed)
        analysis = analysis_of(cox).with_terms(model.terms)
        analysis = analysis.for_call(
            data, outcome["duration_col"], outcome["event_col"], entry_col=outcome["entry_col"]
        )
        fit = run_analysis(analysis, data)
        coef = fit.model.coef
        n_assays = fit.row_weights().index.nunique()
        errors = np.sqrt(np.diag(fit.uncertainty.covariance))
        results.append([coef, errors, np.full(len(coef), n_assays)])
        findings.append(fit.findings)
    return np.array(results), findings
