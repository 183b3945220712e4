"""Fits that the tests of the tables share."""

import cc_survival as cc
from tests.studies import SIMPLE, STRATIFIED, cox

FITTER = cc.CaseCohortCoxFitter(STRATIFIED)
WHOLE = cc.FullCohort()


def fit(data, formula, design=SIMPLE, **options):
    return cox(data, design, fit={"formula": formula}, **options)
