"""Checks of controls who were drawn from risk sets."""

import numpy as np
from scipy.special import pdtr, pdtrc

from cc_survival._arrays import ratio
from cc_survival._messages import DesignWarning, quote
from cc_survival.checks.registry import FALSE_ALARMS, Faults, check
from cc_survival.checks.sampling import critical_z
from cc_survival.designs.records import ControlsDrawn, SetsRead
from cc_survival.designs.study import Study

# Controls are counted between these quantiles of their chances. The lowest tell most.
_CUTS = (0.02, 0.08, 0.25, 0.5, 0.8)
# The expected count is worked out from a random part of a large roster.
_ERROR_OF_EXPECTED = 0.02
# Matching is too close if it takes all but this part of their chance from this share of people.
_HARDLY_ANY = 0.05
_MOST_OUT_OF_REACH = 0.1
# With fewer event times, the number at risk may well not change.
_FEWEST_TIMES = 10


@check("number-of-controls", DesignWarning)
def number_of_controls(study: Study) -> Faults:
    """A roster marks more or fewer controls than `n_controls` implies."""
    for draw in study.records_of(ControlsDrawn):
        # The count varies only through people who are drawn twice, or are cases.
        sampled_at_random = critical_z() * np.sqrt(max(draw.most - draw.expected, 1.0))
        if (
            abs(draw.n_controls - draw.expected)
            > sampled_at_random + _ERROR_OF_EXPECTED * draw.expected
        ):
            remedy = "If some assays failed, mark everyone who was drawn, and use measured_col."
            yield [draw.column], f"{draw} {remedy}"


@check("controls-off-chances", DesignWarning)
def controls_off_their_chances(study: Study) -> Faults:
    """The controls do not follow the chances that the follow-up and the matching give them."""
    for draw in study.records_of(ControlsDrawn):
        group = np.searchsorted(np.quantile(draw.chance, _CUTS), draw.chance)
        seen = np.bincount(group, draw.drawn)
        expected = np.bincount(group, draw.chance)
        expected *= ratio(seen.sum(), expected.sum())
        # Poisson's tails are on the safe side.
        too_many = np.where(seen > 0, pdtrc(np.maximum(seen - 1, 0), expected), 1.0)
        if np.minimum(pdtr(seen, expected), too_many).min() < FALSE_ALARMS / 2 / len(seen):
            message = (
                f"The controls in column {draw.column!r} do not follow the chances that this "
                "follow-up and matching give them, so the weights are wrong. Give the design the "
                "duration_col, entry_col, match_on and caliper with which they were drawn."
            )
            yield [draw.column], message


@check("close-matching", DesignWarning)
def close_matching(study: Study) -> Faults:
    """Matching leaves over a tenth of those at risk under a twentieth of their chance of a draw."""
    for draw in study.records_of(ControlsDrawn):
        if not draw.matched_on:
            continue
        unmatched = draw.chance_without_matching()
        share = unmatched @ (draw.chance < _HARDLY_ANY * unmatched) / unmatched.sum()
        if share > _MOST_OUT_OF_REACH:
            message = (
                f"Matching on {quote(draw.matched_on)} is so close that {share:.0%} of those at "
                "risk had little or no chance of being drawn. The weights are unstable, and risks "
                "are biased. Analyse the matched sets, with set_col."
            )
            yield draw.matched_on, message


@check("set-without-control", DesignWarning)
def sets_without_controls(study: Study) -> Faults:
    """A matched set has no control, though others were at risk."""
    for read in study.records_of(SetsRead):
        alone = np.bincount(read.sets, ~read.case) == 0
        if read.at_risk_col is not None:  # the last person at risk had nobody to draw
            alone &= np.bincount(read.sets, read.at_risk > np.bincount(read.draw)[read.draw]) > 0
        if alone.any():
            message = (
                f"Set {quote([read.labels[k] for k in np.flatnonzero(alone)], 3)} of column "
                f"{read.set_col!r} has no control, so it says nothing of the coefficients. Check "
                "that no rows were lost."
            )
            yield [read.set_col], message


@check("constant-at-risk", DesignWarning)
def constant_numbers_at_risk(study: Study) -> Faults:
    """`at_risk_col` is the same in every set, or for all the counter-matched levels of each."""
    for read in study.records_of(SetsRead):
        name = read.at_risk_col
        if name is None or len(np.unique(read.time[read.case])) < _FEWEST_TIMES:
            continue
        if read.draw.max() > read.sets.max():
            first_member = np.unique(read.sets, return_index=True)[1][read.sets]
            if (read.at_risk == read.at_risk[first_member]).all():
                message = (
                    f"Column {name!r} (at_risk_col) is the same for all the levels of each set, so "
                    "the counter-matching is not undone. Give each row the number at risk in its "
                    "own level."
                )
                yield [name], message
        elif not np.ptp(read.at_risk):
            message = (
                f"Column {name!r} (at_risk_col) is {read.at_risk[0]:g} in every set, so absolute "
                "risks are wrong. Give the number in the cohort at risk at each case's event."
            )
            yield [name], message
