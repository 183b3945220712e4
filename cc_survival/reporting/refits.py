"""Fit copies of a fitter, with an exposure's terms in the place of those that the model has."""

import re
from typing import Any

from sklearn.base import clone

from cc_survival._messages import silenced, warn_once_each
from cc_survival.designs.study import Study
from cc_survival.fits.competing import CompetingFit
from cc_survival.fits.pooled import PooledFit
from cc_survival.fits.regression import RegressionFit
from cc_survival.fitters.base import result_of
from cc_survival.inputs.frames import as_frame, filled

_NAME = re.compile(r"""`([^`]+)`|'[^']*'|"[^"]*"|(?<![\w.])([^\W\d]\w*)\b(?!\s*\(|\s*=[^=])""")


def _arguments_of(fitter: Any) -> dict[str, Any]:
    """Return what a fitter was last fitted with, beside its data and outcome."""
    try:
        fit: Any = result_of(fitter)
    except AttributeError:  # it is not fitted
        return {}
    fit, arguments = fit.fits[0] if isinstance(fit, PooledFit) else fit, {}
    if isinstance(fit, CompetingFit):
        fit, arguments = fit.parts[fit.interest], {"event_of_interest": fit.causes[fit.interest]}
    covariates, source = fit.encoding.covariates, fit.request.source
    plain = (term if "(" in term or ":" in term else f"`{term}`" for term in covariates.terms)
    arguments |= {
        "formula": covariates.text or " + ".join(plain),
        "strata": fit.encoding.strata or None,
        "cluster_col": source.cluster_col,
        "weights_col": source.weights_col,
    }
    if source.columns is not None:
        arguments |= {"entry_col": source.columns.outcome.entry, "id_col": source.columns.id}
    return {name: own for name, own in arguments.items() if own is not None}


def _summands(formula: str) -> list[str]:
    parts, depth = [""], 0
    for piece in re.findall(
        r"""`[^`]*`|'[^']*'|"[^"]*"|.""", formula.strip().removeprefix("~"), re.S
    ):
        depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
        if piece == "+" and not depth:
            parts.append("")
        else:
            parts[-1] += piece
    return [own.strip() for own in parts if own.strip()]


class Refits:
    """Fits to one frame. What `options` lack is taken from the fitter's own fit, if it has one."""

    def __init__(
        self, fitter: Any, df: Any, outcome: tuple[Any, Any], options: dict[str, Any], exposure: str
    ) -> None:
        if not hasattr(type(fitter), "contrast"):
            raise TypeError(f"Pass a regression fitter; got {type(fitter).__name__}.")
        self._fitter, self.frame, self._outcome = fitter, as_frame(df, "df"), outcome
        self.options, self._held = _arguments_of(fitter) | options, list[Any]()
        self._adjusting = _summands(self.options.pop("formula", None) or "")
        if len(own := self.columns_in(exposure)) == 1:
            self._adjusting = self._without(*own)
            if crossed := [term for term in self._adjusting if own & self.columns_in(term)]:
                raise ValueError(
                    f"The term {crossed[0]!r} mixes the exposure with another column, so the "
                    "exposure has no one hazard ratio. Give formula= what to adjust for."
                )

    def columns_in(self, term: str) -> set[str]:
        """Return the frame's columns that a term of a formula uses."""
        return {name for found in _NAME.findall(term) for name in found if name in self.frame}

    def _without(self, name: Any) -> list[str]:
        return [term for term in self._adjusting if self.columns_in(term) != {name}]

    def fit(
        self, terms: list[str], replacing: Any = None, columns: dict[str, Any] | None = None
    ) -> RegressionFit:
        """Fit the `terms`, which may use new `columns` and be `replacing` those of one column."""
        frame = self.frame.assign(**(columns or {}))
        formula = " + ".join(terms + self._without(replacing))
        with silenced() as held:
            fitter = clone(self._fitter).fit(frame, *self._outcome, formula=formula, **self.options)
        self._held.append(held)
        fit: Any = result_of(fitter)
        return fit.of_cause()

    def rename(self, term: str, name: str) -> None:
        """Give a term another name in the last fit's warnings."""
        self._held[-1] = [(text.replace(term, name), kind) for text, kind in self._held[-1]]

    def study(self, fit: RegressionFit) -> Study:
        """Return the sampled rows, as the first imputation has them if there are any."""
        with silenced():
            frame = filled(self.frame, getattr(fit, "fills", [{}])[0])
            return fit.request.source.read_for_fit(frame, self._outcome[0])

    def finish(self) -> None:
        """Pass on the fits' warnings."""
        warn_once_each(self._held, "fits")
