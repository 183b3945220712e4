"""Draw a subcohort, once for a study or many times to compare designs."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from cc_survival._arrays import Floats
from cc_survival._limits import MOST_RESAMPLES
from cc_survival._messages import ReliabilityWarning, check_choice, check_whole_number
from cc_survival.designs.case_cohort import CaseCohort
from cc_survival.designs.full_cohort import FullCohort
from cc_survival.fitters.cox import CaseCohortCoxFitter
from cc_survival.inputs.columns import read_indicator, read_labels
from cc_survival.inputs.frames import as_frame, as_list, column
from cc_survival.planning.allocation import apportion, read_counts
from cc_survival.variance.streams import fix_seed

_DRAWS_PER_TASK = 25


def draw_subcohort(
    cohort: Any,
    size: int,
    *,
    stratum_col: Any = None,
    allocation: Any = "proportional",
    bernoulli: bool = False,
    random_state: Any = None,
) -> pd.Series:
    """Draw a random subcohort from a roster.

    Parameters
    ----------
    cohort : DataFrame
        A row for each person.
    size : int
    stratum_col : str or list of str, optional
    allocation : {"proportional", "equal"} or mapping, default "proportional"
        A mapping gives the number for each stratum label, as `StudyPlan.allocate` does.
    bernoulli : bool, default False
        Draw each person independently, so that the numbers are only expected ones.
    random_state : int or numpy.random.Generator, optional

    Returns
    -------
    Series of bool
        Named ``subcohort``, with the cohort's index.
    """
    frame, names = as_frame(cohort, "cohort"), as_list(stratum_col)
    stratum, labels = read_labels(frame, names, "stratum_col")
    sizes = np.bincount(stratum)
    if isinstance(allocation, Mapping | pd.Series):
        index = pd.Index(labels if names else ["all"], tupleize_cols=False)
        counts = read_counts(allocation, pd.Series(sizes, index), size)
    else:
        check_choice(
            "allocation, unless it is a mapping such as plan.allocate(size),",
            allocation,
            ("proportional", "equal"),
        )
        counts = apportion(
            sizes * 1.0 if allocation == "proportional" else np.ones(len(sizes)), sizes, size
        )
    luck = np.random.default_rng(fix_seed(random_state)).random(len(frame))
    if bernoulli:
        drawn = luck < (counts / sizes)[stratum]
    else:
        place = np.argsort(np.lexsort((luck, stratum))) - (np.cumsum(sizes) - sizes)[stratum]
        drawn = place < counts[stratum]
    return pd.Series(drawn, frame.index, name="subcohort")


def emulate_case_cohort(
    cohort: Any, size: int, event_col: Any, expensive: Any, **draw_options: Any
) -> pd.DataFrame:
    """Return the roster that a case-cohort study of a fully measured cohort would have had.

    Parameters
    ----------
    cohort : DataFrame
    size : int
    event_col : str
    expensive : str or list of str
        The columns to blank for everyone but the subcohort and the cases.
    **draw_options
        Passed to `draw_subcohort`.

    Returns
    -------
    DataFrame
        A copy, with a new column ``subcohort``.
    """
    frame = as_frame(cohort, "cohort").copy()
    frame["subcohort"] = member = draw_subcohort(frame, size, **draw_options).to_numpy()
    sampled = member | read_indicator(column(frame, event_col, "event_col"))
    for name in as_list(expensive):
        frame[name] = column(frame, name, "expensive").where(sampled)
    return frame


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
) -> pd.DataFrame:
    """Compare designs by drawing subcohorts again and again from a fully measured cohort.

    Parameters
    ----------
    cohort : DataFrame
    duration_col, event_col : str
    designs : mapping
        From a name to the arguments of `draw_subcohort`, such as
        ``{"size": 400, "stratum_col": "hospital"}``.
    formula, entry_col, method
        The Cox model, as for `CaseCohortCoxFitter`.
    n_draws : int, default 200
    n_jobs : int, optional
        Parallel jobs, through joblib. The results do not depend on it.
    random_state : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        By design and covariate: the ``cohort coef``, the ``mean coef`` and ``mean se`` of the
        draws, their variance (``sampling variance``), and the ``efficiency`` that it implies.
    """
    check_whole_number("n_draws", n_draws, 2, MOST_RESAMPLES)
    frame = as_frame(cohort, "cohort")
    model = {
        "duration_col": duration_col,
        "event_col": event_col,
        "entry_col": entry_col,
        "formula": formula,
    }
    whole = CaseCohortCoxFitter(FullCohort()).fit(frame, **model)
    seeds = np.random.default_rng(fix_seed(random_state)).integers(2**63, size=n_draws)
    batches = np.array_split(seeds, -(-n_draws // _DRAWS_PER_TASK))
    tables = {}
    for name, options in designs.items():
        tasks = (delayed(_fit_draws)(frame, options, model, method, batch) for batch in batches)
        coef, error = np.concatenate(Parallel(n_jobs)(tasks)).swapaxes(0, 1)
        added, own = coef.var(axis=0, ddof=1), whole.standard_errors_**2
        tables[name] = pd.DataFrame(
            {
                "cohort coef": whole.params_,
                "mean coef": coef.mean(axis=0),
                "mean se": error.mean(axis=0),
                "sampling variance": added,
                "efficiency": own / (own + added),
            }
        )
    return pd.concat(tables, names=["design"])


def _fit_draws(
    frame: pd.DataFrame,
    options: Mapping[str, Any],
    model: dict[str, Any],
    method: str,
    seeds: Floats,
) -> Floats:
    design = CaseCohort("subcohort", stratum_col=options.get("stratum_col"))
    results = []
    for seed in seeds:
        drawn = draw_subcohort(frame, **options, random_state=seed).to_numpy()
        cox = CaseCohortCoxFitter(design, method=method, random_state=seed)
        with warnings.catch_warnings():  # the spread of the draws is reported, not their intervals
            warnings.simplefilter("ignore", ReliabilityWarning)
            cox.fit(frame.assign(subcohort=drawn), **model)
        results.append([cox.params_, cox.standard_errors_])
    return np.array(results)
