"""Run a fitter's analysis again, with an exposure's terms in the place of those that it has."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from cc_survival.checks.reliability import check_intervals
from cc_survival.checks.runner import FindingLog, merged, warn_of
from cc_survival.fits.findings import Finding
from cc_survival.fits.regression import RegressionFit
from cc_survival.fitters.base import Fitter, analysis_of, read_data
from cc_survival.fitters.lookup import fitter_in, unsupported
from cc_survival.fitters.sequence import run_analysis
from cc_survival.fitters.steps import choose_cause
from cc_survival.formulas.reading import read_term
from cc_survival.formulas.terms import Formula, Subgroups, Term
from cc_survival.inputs.frames import column

_WANTED = "a regression fitter"
# The tool's own arguments say these.
_DATA_ARGUMENTS = ("self", "X", "y", "df", "duration_col", "event_col")


class Refits:
    """Fits to one frame. What the `options` of `fit` leave unsaid comes from the fitter's record.

    Attributes
    ----------
    frame : DataFrame
    study : Study
        The sampled rows, with any gaps still in them.
    """

    def __init__(
        self, model: Any, tool: str, df: Any, outcome: tuple[Any, Any], options: Mapping[str, Any]
    ) -> None:
        fitter = fitter_in(model, tool, _WANTED, reads_frame=True)
        if not hasattr(type(fitter), "contrast"):
            raise unsupported(tool, _WANTED, type(fitter).__name__)
        _check_options(fitter, tool, options)
        self._target = outcome[0]
        self._options = options
        self.frame, self._of_data = read_data(df, self._target)
        # With no formula there is nothing to adjust for, where `fit` would take every column.
        given = (
            {**options, "formula": options["formula"] or None} if "formula" in options else options
        )
        self._analysis = analysis_of(fitter).for_call(self.frame, *outcome, **given)
        self.study = self._analysis.source.read_for_fit(self.frame, self._target)
        self._formula = self._formula_of_interest()
        self._findings: list[list[Finding]] = []

    def _formula_of_interest(self) -> Formula:
        terms = self._analysis.terms
        if isinstance(terms, Mapping):
            terms = terms.get(self._cause())
        return terms or Formula.of_columns([])

    def _cause(self) -> Any:
        causes, interest = choose_cause(self.study, self._analysis.event_of_interest)
        return causes[interest]

    def read_exposure(self, exposure: Any) -> Term:
        """Return the term that the user names: a column, or an expression as in a formula."""
        try:
            return read_term(exposure, self.frame.columns, self._options.get("context"))
        except ValueError:
            # It may name values that only the fit still has.
            for term in self._formula.terms:
                if term.label == exposure:
                    return term
            raise

    def adjusting_terms(self, exposure: Term) -> list[Term]:
        """Return the model's terms, but for those of the exposure's column alone."""
        terms = [term for term in self._formula.terms if not term.is_same(exposure)]
        if len(exposure.columns) != 1:
            return terms
        terms = [term for term in terms if term.columns != exposure.columns]
        for term in terms:
            if exposure.columns[0] in term.columns:
                raise ValueError(
                    f"The term {term.label!r} mixes the exposure with another column, so the "
                    "exposure has no one hazard ratio. Give formula= what to adjust for."
                )
        return terms

    def fit(self, terms: Sequence[Term], subgroups: Subgroups | None = None) -> RegressionFit:
        """Fit some terms. Where each cause has a formula, the other causes keep theirs."""
        formula = replace(self._formula.with_terms(terms), subgroups=subgroups)
        analysis = self._analysis.with_terms(formula)
        if isinstance(self._analysis.terms, Mapping):
            analysis = analysis.with_terms({**self._analysis.terms, self._cause(): formula})
        log = FindingLog(quiet=True)
        log.add(self._of_data)
        show_progress = self._options.get("show_progress", False)
        fit = run_analysis(analysis, self.frame, self._target, log, show_progress)
        assert isinstance(fit, RegressionFit)
        self._findings.append([*fit.findings, *check_intervals(fit)])
        return fit.of_cause()

    def completed_columns(self, fit: RegressionFit, name: Any, role: str) -> list[pd.Series]:
        """Return a column's values for the sampled rows, as each imputation of a fit had them."""
        rows = slice(None) if self.study.in_use is None else self.study.in_use
        return [column(frame, name, role).iloc[rows] for frame in fit.completed_frames(self.frame)]

    def finish(self) -> None:
        """Warn once of each thing that the fits found."""
        warn_of(merged(self._findings, "fits"))


def _check_options(fitter: Fitter, tool: str, options: Mapping[str, Any]) -> None:
    kind: Any = type(fitter)
    accepted = inspect.signature(kind.fit).parameters.keys() - set(_DATA_ARGUMENTS)
    for name in options.keys() - accepted:
        raise TypeError(
            f"{tool}() got {name}=, but its options are those of {kind.__name__}.fit: "
            f"{', '.join(sorted(accepted))}."
        )
