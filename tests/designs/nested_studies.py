"""Draw nested case-control studies from a cohort."""

import cc_survival as cc
from cc_survival.planning import draw_nested_case_control

ENTRY = {"entry_col": "entry"}


def draw_sets(cohort, n_controls=2, seed=0, **options):
    """Return a row for each member of each matched set."""
    return draw_nested_case_control(
        cohort, "time", "event", n_controls, **ENTRY, **options, random_state=seed
    )


def draw_roster(cohort, n_controls=2, seed=0, **options):
    """Return the cohort with a flag for those ever drawn, and the design that describes it."""
    drawn = cohort.index.isin(draw_sets(cohort, n_controls, seed, **options).index)
    design = cc.NestedCaseControl("drawn", n_controls=n_controls, **options)
    return cohort.assign(drawn=drawn), design
