"""The sample of a design, as a target `y` can carry it."""

import ast
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from cc_survival._arrays import Bools, Floats, Ints, ratio
from cc_survival.inputs.columns import read_indicator, read_labels, read_numbers
from cc_survival.inputs.frames import column
from cc_survival.weights.calibration import CalibratedWeighting, calibrate
from cc_survival.weights.estimators import Estimator, WeightedSample
from cc_survival.weights.ratios import RatioWeighting, Slots
from cc_survival.weights.sample import Calibration, codes_by_column
from cc_survival.weights.staged import through_stages
from cc_survival.weights.stages import Stage
from cc_survival.weights.weighting import Weighting

_AUXILIARY = "auxiliary_"
_STRATUM_PART = "stratum_part_"
_DRAW = "drawn_in_stratum"
_SHARED = ("weight", "stratum", "sampling_fraction", "known_probability", _DRAW)
_FACT = "a sampling fact that to_xy puts in y"


def fact(persons: pd.DataFrame, name: str) -> pd.Series:
    """Return a column of a target that `DrawnSample.to_columns` wrote."""
    return column(persons, name, _FACT)


def _stage_columns(stage: Stage) -> dict[str, Floats]:
    cell = {} if stage.cell is None else {f"{stage.name}_cell": stage.cell}
    terms = {f"{stage.name}_term_{j}": own for j, own in enumerate(stage.terms.T)}
    return {f"{stage.name}_chance": stage.chance, **cell, **terms}


def _read_stages(persons: pd.DataFrame) -> tuple[Stage, ...]:
    stages = []
    for name in ("modelled", "supplied", "nested", "measured"):
        if f"{name}_chance" in persons:
            cell = persons[f"{name}_cell"].to_numpy(np.intp) if f"{name}_cell" in persons else None
            terms = persons.filter(like=f"{name}_term_").to_numpy(float)
            stages.append(Stage(name, read_numbers(persons[f"{name}_chance"]), terms, cell))
    return tuple(stages)


def parts_of_stored_labels(labels: list[Any], stratum: Ints) -> Ints | None:
    """Return `Sample.stratum_parts` for a target of storage format 1 or 2, if it had several.

    Those targets stored a stratum of several columns only as Python's text for its tuple.
    """
    if not all(isinstance(label, str) and label.startswith("(") for label in labels):
        return None
    try:
        expressions = [ast.parse(label, mode="eval").body for label in labels]
    except SyntaxError:
        return None
    tuples = [node.elts for node in expressions if isinstance(node, ast.Tuple)]
    if len(tuples) < len(labels):
        return None
    return codes_by_column([tuple(map(ast.unparse, parts)) for parts in tuples])[stratum]


@dataclass(frozen=True)
class DrawnSample(WeightedSample):
    """People drawn at random within strata, whatever their outcome.

    A subclass with more facts writes and reads them too, and names as its `mark` a column by
    which its targets are recognised.
    """

    mark: ClassVar[str] = "sampling_fraction"
    # The name and NumPy kind of each of `_extra_columns`.
    own_kinds: ClassVar[dict[str, str]] = {}

    @classmethod
    def everyone(cls, case: Bools, count: Floats) -> Self:
        """Return the sample of a whole cohort."""
        stratum = np.zeros(len(case), dtype=np.intp)
        return cls(case, stratum, ["all"], np.ones(len(case)), count, known_probabilities=True)

    @classmethod
    def kind_in(cls, columns: pd.Index) -> type["DrawnSample"]:
        """Return the kind of sample that wrote a target with these columns."""
        marked = (kind for kind in cls.__subclasses__() if kind.mark != cls.mark)
        return next((kind.kind_in(columns) for kind in marked if kind.mark in columns), cls)

    @classmethod
    def column_names(cls, kinds: str) -> list[str]:
        """Return the names that `to_columns` gives, if those after the shared have these kinds."""
        for kind in (*cls.__subclasses__(), cls):
            own = "".join(kind.own_kinds.values())
            if (own or kind is cls) and kinds.startswith(own) and set(kinds[len(own) :]) <= {"f"}:
                auxiliary = [f"{_AUXILIARY}{j}" for j in range(len(kinds) - len(own))]
                return [*_SHARED, *kind.own_kinds, *auxiliary]
        return []

    def weighting(self) -> Weighting:
        """Return the design's own weights, one slot for each person, and how they vary."""
        self.require_size("Inverse-probability weighting")
        if self.calibration is not None:
            return CalibratedWeighting(self, self.calibration)
        return through_stages(self, type(self)._uncalibrated_weighting)

    def _uncalibrated_weighting(self) -> Weighting:
        return RatioWeighting(self, [Slots(np.arange(len(self)), inflated=True, if_drawn=True)])

    def estimator(self, name: str) -> Estimator:
        """Return the way in which a Cox `method` weights this sample."""
        return Estimator(name, self)

    def among_measured(self, measured: Bools, stage: Stage | None = None) -> Self:
        """Return the people whose assay succeeded, weighted to stand for those whose did not.

        Without a `stage`, the chance of success is the observed share of each `loss_cell`.
        """
        if measured.all():
            return self
        kept, earlier = self.take(measured), self
        if stage is None:
            if self.stages and self.stages[-1].is_plain_loss:  # two such losses are one
                earlier = self.before_last_stage()
            stage = self._observed_shares(measured, earlier.count)
        fraction, stages = (
            earlier.fraction[measured] * stage.chance,
            (*earlier.take(measured).stages, stage),
        )
        kept = replace(kept, fraction=fraction, stages=stages, before_loss=self.before_loss or self)
        if self.calibration is None:
            return kept
        auxiliary, people = (
            self.calibration.auxiliary,
            self.count * self.calibration.factor / self.fraction,
        )
        names = [f"calibrate_to[{j}]" for j in range(auxiliary.shape[1])]
        return replace(
            kept, calibration=calibrate(kept, auxiliary, names, self.cell, measured, people)
        )

    def _observed_shares(self, measured: Bools, count: Floats) -> Stage:
        cell = self.loss_cell
        share = ratio(np.bincount(cell, self.count * measured), np.bincount(cell, count))[cell]
        if not share.all():
            first = int(share.argmin())
            who = "cases" if self.design_case[first] or self.case[first] else "controls"
            where = f" of stratum {self.stratum_labels[self.sampling_stratum[first]]!r}" * (
                self.n_strata > 1
            )
            raise ValueError(
                f"None of the {self.count @ (cell == cell[first]):.0f} sampled {who}{where} was "
                "measured (measured_col), so nobody stands for them. Check the column or, if there "
                "are strata, pool them with a measured_model that names the event column."
            )
        return Stage.within_cells("measured", share[measured], cell[measured], self.count[measured])

    def check_is_a_fold(self) -> None:
        """Catch rows of a target that were not chosen at random or by covariates."""

    def to_columns(self) -> dict[str, Any]:
        """Return each person's sampling facts."""
        labels = np.array([str(label) for label in self.stratum_labels], dtype=object)
        auxiliary: Any = [] if self.calibration is None else self.calibration.auxiliary.T
        return {
            "weight": self.weights,
            "stratum": labels[self.sampling_stratum],
            "sampling_fraction": self.fraction,
            "known_probability": np.full(len(self), self.known_probabilities),
            _DRAW: self._size_of_draw()[self.sampling_stratum],
            **self._extra_columns(),
            **{f"{_AUXILIARY}{j}": values for j, values in enumerate(auxiliary)},
            **{name: own for stage in self.stages for name, own in _stage_columns(stage).items()},
            **self._stratum_part_columns(),
        }

    def _stratum_part_columns(self) -> dict[str, Ints]:
        parts = self.stratum_by_column
        # Without these columns, such labels would be taken for an earlier release's.
        could_mislead = (
            parts_of_stored_labels(self.stratum_labels, self.sampling_stratum) is not None
        )
        if parts.shape[1] == 1 and not could_mislead:
            return {}
        return {f"{_STRATUM_PART}{j}": codes for j, codes in enumerate(parts.T)}

    def _size_of_draw(self) -> Floats:
        """Return how many each stratum drew by chance, or 0 if these may be only some of them."""
        first = self.first_draw()
        return first.total(first.sampled_at_random) * (self.share_absent is None)

    def _with_share_absent(self, size_of_draw: Floats) -> Self:
        whole = np.zeros(self.n_strata)
        whole[self.sampling_stratum] = size_of_draw
        first = self.first_draw()
        drawn = first.total(first.sampled_at_random)
        absent = np.maximum(1 - ratio(drawn, whole), 0.0)
        fixed = self.known_probabilities and self.calibration is None
        return self if fixed or absent @ drawn < 1e-6 else replace(self, share_absent=absent)

    def _extra_columns(self) -> dict[str, Any]:
        return {}

    @classmethod
    def _extra_fields(cls, persons: pd.DataFrame) -> dict[str, Any]:
        return {}

    @classmethod
    def from_columns(cls, case: Bools, persons: pd.DataFrame) -> Self:
        """Undo `to_columns`, for any subset of the people."""
        stratum, labels = read_labels(persons, ["stratum"], _FACT)
        fraction = read_numbers(fact(persons, "sampling_fraction"))
        known = bool(read_indicator(fact(persons, "known_probability")).all())
        own: dict[str, Any] = cls._extra_fields(persons) | {"stages": _read_stages(persons)}
        parts = persons.filter(like=_STRATUM_PART).to_numpy(np.intp)
        own["stratum_parts"] = parts if parts.size else parts_of_stored_labels(labels, stratum)
        sample = cls(case, stratum, labels, fraction, np.ones(len(case)), known, **own)
        factor = read_numbers(fact(persons, "weight")) * fraction
        if auxiliary := [name for name in persons.columns if str(name).startswith(_AUXILIARY)]:
            values = persons[auxiliary].to_numpy(dtype=float)
            sample = replace(sample, calibration=Calibration(values, factor))
        elif not np.allclose(factor, 1.0):
            raise ValueError(
                "Column 'weight' of y is not the inverse of its 'sampling_fraction'. Leave y as "
                "to_xy made it, and pass weights of your own as weights_col."
            )
        # The first release's targets lack this column.
        return (
            sample._with_share_absent(read_numbers(persons[_DRAW])) if _DRAW in persons else sample
        )
