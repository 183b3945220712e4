"""Measure several risk models on people who did not train them.

Each person's risk is predicted by the model that was fitted without their fold, and each measure
is taken once, of all those predictions. Its error is that of `metrics.confidence_interval`, which
holds the predictions fixed.

For a gain between two models, that leaves out a term which matters if the true gain is small. The
noise of fold j moves the model that fold k scores, and the noise of fold k moves the model that
fold j scores. Those two products are correlated, and at most equal. So their part of the variance
is counted once more. It is estimated by

    sum over the folds k of Var(g_k - g),

where g_k is the gain between the two models that were fitted without fold k, measured on all the
rows; g is the gain between their mean predictions; and Var is over the bootstrap of the weights.
This is the jackknife's variance of the fitted models, times that of measuring them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.base import BaseEstimator

from cc_survival._arrays import Bools, Floats
from cc_survival._limits import MOST_RESAMPLES
from cc_survival._messages import check_alpha, check_whole_number
from cc_survival._parallel import map_in_order
from cc_survival._types import Label, Rows, Seed
from cc_survival.designs.folds import deal_folds
from cc_survival.designs.target import make_target, read_target
from cc_survival.inputs.columns import read_time_points
from cc_survival.inputs.frames import as_frame
from cc_survival.metrics.accuracy import brier_measure
from cc_survival.metrics.cohort import Dependence, WeightedCohort
from cc_survival.metrics.discrimination import auc_measure, concordance_measure
from cc_survival.metrics.measures import Measure, interval_columns
from cc_survival.metrics.recalibration import ratio_measure, slope_measure
from cc_survival.model_selection.out_of_fold import RiskPredictor, check_can_be_refitted
from cc_survival.variance.streams import fix_seed

# Reads a cohort, its predicted risks and the horizon.
_Reader: TypeAlias = Callable[[WeightedCohort, Floats, float], Measure]

# Of two calibrations, neither the higher nor the lower is the better, so they have no gain.
_MEASURES_WITH_GAINS = ("AUC", "concordance", "Brier score")
# The added variance is a sum over the folds, so each needs only this share of the replicates.
_SHARE_OF_RESAMPLES = 0.1
_FEWEST_RESAMPLES = 10


def _as_curve(cohort: WeightedCohort, risk: Floats) -> Floats:
    """Return risks as the metrics take them: an incidence, or else a survival."""
    return risk if cohort.is_incidence else 1 - risk


_READERS: dict[str, _Reader] = {
    "AUC": auc_measure,
    "concordance": lambda cohort, risk, t: concordance_measure(cohort, risk, method="uno", tau=t),
    "Brier score": lambda cohort, risk, t: brier_measure(cohort, _as_curve(cohort, risk), t),
    "observed / expected": lambda cohort, risk, t: ratio_measure(
        cohort, _as_curve(cohort, risk), t
    ),
    "calibration slope": lambda cohort, risk, t: slope_measure(cohort, _as_curve(cohort, risk), t),
}


def validate(
    models: Mapping[Label, BaseEstimator | ArrayLike],
    X: Rows,
    y: pd.DataFrame,
    *,
    horizon: float,
    cv: int = 5,
    n_repeats: int = 1,
    event_of_interest: Label | None = None,
    censoring_depends_on: Dependence = None,
    alpha: float = 0.05,
    n_resamples: int = 400,
    n_jobs: int | None = None,
    random_state: Seed | None = None,
) -> pd.DataFrame:
    """Cross-validate some risk models, and compare each with the first.

    The estimates are of how the models that were fitted in these folds would perform, on average,
    in new people from the same population. A model fitted to all the rows is usually a little
    better.

    Parameters
    ----------
    models : mapping
        From a name to a fitter, a pipeline or a search. Each is fitted again in each fold, and a
        fitted one keeps its formula and strata. In the place of a model, give an outside score as
        each row's predicted risk within the `horizon`.
    X, y : DataFrame
        As a design's ``to_xy`` makes them, with a row for each person.
    horizon : float
        The risks are of an event within this time from each person's entry.
    cv : int, default 5
        The number of folds, which are made as by `CaseCohortKFold`.
    n_repeats : int, default 1
        The measures are averaged over this many shuffles of the folds.
    event_of_interest : label, optional
        With competing events, the cause that is predicted, or ``"any"``.
    censoring_depends_on : "prediction" or DataFrame, optional
        As for `metrics.time_dependent_auc`.
    alpha : float, default 0.05
        One less the confidence level.
    n_resamples : int, default 400
        The number of bootstrap replicates of the weights.
    n_jobs : int, optional
        How many fits joblib runs at once.
    random_state : int or numpy.random.Generator, optional
        Seeds the folds and the replicates.

    Returns
    -------
    DataFrame
        A row for each ``model`` and ``measure``: ``AUC``, Uno's ``concordance``, ``Brier score``,
        ``observed / expected`` and ``calibration slope``. The columns are the ``estimate``, ``se``,
        ``lower`` and ``upper``; and for the first three measures the ``gain``, which is this
        model's less the first model's, with ``gain se``, ``gain lower`` and ``gain upper``. A
        better model has a negative gain in the Brier score.
    """
    if not isinstance(models, Mapping) or not models:
        raise ValueError("models must map names to models, as in {'clinical': cox}.")
    check_whole_number("cv", cv, 2)
    check_whole_number("n_repeats", n_repeats, 1)
    check_whole_number("n_resamples", n_resamples, 2, MOST_RESAMPLES)
    if np.ndim(horizon) or not read_time_points(horizon, "horizon")[0] > 0:
        raise ValueError(f"horizon must be one positive time; got {horizon!r}.")
    cohort = WeightedCohort(y, event_of_interest, True, censoring_depends_on)
    cohort.read_time_with_cases(horizon)  # to refuse a bad one before any fit
    read_target(y, as_frame(X))  # to refuse an X with other rows
    cohort.check_order(getattr(X, "index", None), "X")

    seed = fix_seed(random_state)
    rng = np.random.default_rng(seed)
    folds = [deal_folds(cohort.study, cv, rng, "cv") for _ in range(n_repeats)]
    is_held_out = np.array([[fold == number for number in range(cv)] for fold in folds])
    cause = event_of_interest if cohort.is_incidence else None
    target = y if isinstance(y, pd.DataFrame) else make_target(cohort.study)
    predictor = RiskPredictor(X, target, horizon, cohort.study.follow_up.entry, cause)
    risks = _predict(models, predictor, cohort, is_held_out, n_jobs)

    scoring = _Scoring(cohort, horizon, is_held_out, check_alpha(alpha), n_resamples, seed)
    first_name = next(iter(models))
    rows = {}
    for name, measure in product(models, _READERS):
        rows[name, measure] = scoring.estimate(_READERS[measure], risks[name])
        if name != first_name and measure in _MEASURES_WITH_GAINS:
            rows[name, measure] |= scoring.gain(_READERS[measure], risks[name], risks[first_name])
    index = pd.MultiIndex.from_tuples(rows, names=["model", "measure"])
    return pd.DataFrame(list(rows.values()), index)


def _predict(
    models: Mapping[Label, BaseEstimator | ArrayLike],
    predictor: RiskPredictor,
    cohort: WeightedCohort,
    is_held_out: Bools,
    n_jobs: int | None,
) -> dict[Label, Floats]:
    """Return each model's risks for all the rows, as repeats by folds by rows."""
    risks = {}
    to_fit = {}
    for name, model in models.items():
        if hasattr(model, "fit"):
            check_can_be_refitted(name, model)
            to_fit[name] = model
        else:
            risks[name] = np.broadcast_to(_read_outside(name, model, cohort), is_held_out.shape)
    tasks = product(to_fit.values(), np.concatenate(is_held_out))
    predicted = np.array(list(map_in_order(predictor, tasks, n_jobs)))
    by_model = predicted.reshape(len(to_fit), *is_held_out.shape)
    return risks | dict(zip(to_fit, by_model, strict=True))


def _read_outside(name: Label, score: ArrayLike, cohort: WeightedCohort) -> Floats:
    """Return an outside score, if it is a risk for each row."""
    risk = cohort.read_risk(score)
    if not ((risk > 0) & (risk < 1)).all():
        raise ValueError(
            f"The outside score {name!r} must be each row's risk within the horizon, between 0 and "
            "1. For a score on another scale, make it a column of X, and pass a Cox fitter that "
            "was fitted with it as the formula."
        )
    return risk


@dataclass(frozen=True)
class _Scoring:
    """Measures risks that come as repeats by folds by rows, as `is_held_out` does."""

    cohort: WeightedCohort
    horizon: float
    is_held_out: Bools
    alpha: float
    n_resamples: int
    seed: int

    def _out_of_fold(self, read: _Reader, risks: Floats) -> Measure:
        """Return the mean over the repeats of the measure of the held-out predictions."""
        held_out = (risks * self.is_held_out).sum(axis=1)
        by_repeat = [read(self.cohort, risk, self.horizon) for risk in held_out]
        return replace(_side_by_side(by_repeat), mix=np.full(len(held_out), 1 / len(held_out)))

    def estimate(self, read: _Reader, risks: Floats) -> dict[str, float]:
        """Return one model's measure, with its error and limits."""
        measure = self._out_of_fold(read, risks)
        estimate = measure.bootstrap(self.n_resamples, self.seed)
        columns = interval_columns(estimate, measure.scale, self.alpha)
        measure.check(columns["se"])
        return {name: values[0] for name, values in columns.items()}

    def gain(self, read: _Reader, risks: Floats, first_risks: Floats) -> dict[str, float]:
        """Return one model's measure less the first's, with its error and limits."""
        measure = self._out_of_fold(read, risks).minus(self._out_of_fold(read, first_risks))
        estimate = measure.bootstrap(self.n_resamples, self.seed)
        variance = estimate.standard_error()[0] ** 2 + self._added_variance(
            read, risks, first_risks
        )
        gain = estimate.values[0]
        half_width = -ndtri(self.alpha / 2) * np.sqrt(variance)
        return {
            "gain": gain,
            "gain se": np.sqrt(variance),
            "gain lower": gain - half_width,
            "gain upper": gain + half_width,
        }

    def _added_variance(self, read: _Reader, risks: Floats, first_risks: Floats) -> float:
        """Return the sum of Var(g_k - g), from the folds of the first repeat."""
        # Only a variance is wanted, so it needs no model of the censoring.
        cohort = self.cohort.unconditional()

        def gain_of(risk: Floats, first_risk: Floats) -> Measure:
            return read(cohort, risk, self.horizon).minus(read(cohort, first_risk, self.horizon))

        of_means = gain_of(risks[0].mean(axis=0), first_risks[0].mean(axis=0))
        pairs = zip(risks[0], first_risks[0], strict=True)
        departures = _side_by_side([gain_of(*pair).minus(of_means) for pair in pairs])
        n_resamples = max(int(_SHARE_OF_RESAMPLES * self.n_resamples), _FEWEST_RESAMPLES)
        return float(np.sum(departures.bootstrap(n_resamples, self.seed).standard_error() ** 2))


def _side_by_side(measures: list[Measure]) -> Measure:
    """Return one measure with the values of several, which then share their replicates."""
    return replace(measures[0], parts=[part for each in measures for part in each.parts])
