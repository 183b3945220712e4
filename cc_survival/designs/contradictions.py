"""Warn of data that were prepared for another tool, and so contradict the design."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from cc_survival._arrays import Floats
from cc_survival._messages import warn
from cc_survival.designs.study import Study
from cc_survival.inputs.columns import distinct, to_floats
from cc_survival.inputs.outcomes import RightCensored

_ENOUGH = 10
_MOST_COVARIATES = 30


def warn_of_sampling_weights(study: Study, name: Any, rows_are_units: bool) -> None:
    """Warn if the user's `weights_col` holds what the design's weights should.

    In a whole cohort they do no harm if the variance takes `rows_are_units`.
    """
    sample = study.sample
    own, controls = sample.base_weights, ~sample.case
    if name is None or controls.sum() < 2 * _ENOUGH or not np.ptp(own):
        return
    if sample.by_chance.any():
        drawn = sample.fraction < 0.7
        equals = drawn.any() and (np.abs(np.log(own * sample.fraction))[drawn] < 0.2).mean() > 0.9
        varies = np.ptp(sample.fraction)
        follows = varies and abs(np.corrcoef(np.log(own), np.log(sample.fraction))[0, 1]) > 0.9
        by_role = np.ptp(own[controls]) == 0 and len(np.unique(own[sample.taken_as_case])) == 1
        if equals or follows or by_role or _is_a_product(study):
            warn(
                f"Column {name!r} (weights_col) follows the design's own sampling weights, so "
                "people are weighted twice. Leave out weights_col: the design makes the weights. "
                "If it is their product with weights of your own, give yours alone."
            )
    elif (
        sample.analysis_weight is None
        and not rows_are_units
        and (own[sample.case] == 1).all()
        and (own[controls] > 1).mean() > 0.95
        and len(np.unique(own)) <= controls.sum() / _ENOUGH + 1
    ):
        warn(
            f"Column {name!r} (weights_col) is 1 for the cases and more for the controls, as "
            "sampling weights are. But whole numbers count identical people, so the standard "
            "errors are too small. Describe the sampling with CaseCohort or TwoPhase, and leave "
            "out weights_col."
        )


def _is_a_product(study: Study) -> bool:
    """Tell whether the user's weights favour the drawn over the cases nearly as the design's do.

    Counts may, since more controls than cases are alike. The cases may have larger weights of
    their own, which hides the gap until the covariates are allowed for.
    """
    sample = study.sample
    drawn, cases = sample.by_chance, sample.case & ~sample.by_chance
    if sample.analysis_weight is None or min(drawn.sum(), cases.sum()) < _ENOUGH:
        return False
    logs, designs = np.log(sample.base_weights), -np.log(sample.fraction[drawn]).mean()
    if designs > 1 and logs[drawn].mean() - logs[cases].mean() > 0.65 * designs:
        return True
    if designs < 0.6:
        return False
    either = drawn | cases
    terms = [own[either] for own in (drawn * 1.0, np.ones(len(logs)), *_covariates(study))]
    return bool(
        np.linalg.lstsq(np.column_stack(terms), logs[either], rcond=None)[0][0] > 0.65 * designs
    )


def _covariates(study: Study) -> Iterator[Floats]:
    """Yield some columns as numbers, but none that echoes the sampling or the user's weights."""
    sample, others = study.sample, study.frame.columns.difference(study.reserved, sort=False)
    for name in others[:_MOST_COVARIATES]:
        series = study.frame[name].take(study.people.first_row)
        with suppress(ValueError, TypeError):
            values = to_floats(series) if series.dtype.kind in "fiub" else distinct(series)[0] * 1.0
            if np.isfinite(values).all() and np.ptp(values):
                columns = np.array([values, sample.by_chance, sample.base_weights])
                echoes = np.asarray(np.corrcoef(columns))[0, 1:]
                if abs(echoes[0]) < 0.7 and echoes[1] < 0.999:
                    yield (values - values.mean()) / values.std()


def warn_of_shifted_entries(study: Study) -> None:
    """Warn if the cases were made to enter just before their event, as other tools need."""
    outcome, sample = study.outcome, study.sample
    if outcome.entry is None or not sample.by_chance.any():
        return
    if not isinstance(outcome, RightCensored):
        late, outside = outcome.entry > outcome.entry.min(), sample.taken_as_case[study.person]
        if late[outside].sum() >= _ENOUGH and not late[~outside].any():
            _warn_of_shift("are the only people to enter late")
        return
    length = np.bincount(study.person, outcome.duration - outcome.entry)
    outside, inside = sample.taken_as_case, sample.case & ~sample.taken_as_case
    if outside.sum() < _ENOUGH or sample.case.all():
        return
    late = np.bincount(study.person, outcome.entry > outcome.entry.min()) > 0
    if late[outside].sum() >= _ENOUGH and not late[~outside].any() and not np.ptp(length[late]):
        return _warn_of_shift(f"enter just {length[late][0]:.3g} before their event")
    usual = np.median(length[outside])
    # A shift of a whole year may be a fair part of follow-up. Only the subcohort's cases show it.
    if usual > (0.5 if inside.sum() >= _ENOUGH else 0.1) * length[~sample.case].mean():
        return
    shifted = np.isclose(length, usual, rtol=1e-3, atol=1e-6 * outcome.duration.max())
    alike = shifted[outside].mean() > 0.75 and shifted[inside].sum() <= inside.sum() / 2
    alike &= shifted[outside].mean() - shifted[inside].sum() / max(inside.sum(), 1) > 0.5
    brief = late & (length < 0.01 * length[~sample.case].mean())
    # An acute event is as early for the subcohort's cases, and comes after no fixed time.
    acute = brief[inside].sum() > inside.sum() / 2 and shifted[outside].mean() < 0.5
    if alike or (brief[outside].mean() > 0.75 and brief[~sample.case].mean() < 0.1 and not acute):
        _warn_of_shift(f"enter just {usual:.3g} before their event")


def _warn_of_shift(sign: str) -> None:
    warn(
        f"The cases that were sampled for being cases {sign}, as coxph or Stata would need. Here "
        "that biases results, since the design's weights count on their whole follow-up. Give "
        "entry_col the true entry times."
    )
