"""What the designs that draw within strata share: settling the sampling fractions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cc_survival._arrays import Bools, Floats, ratio
from cc_survival._messages import check_flag
from cc_survival.designs.base import Design
from cc_survival.designs.drawn import DrawnSample
from cc_survival.designs.sizes import (
    Strata,
    fits_roster,
    gives_exact_sizes,
    read_cohort_sizes,
    read_probabilities,
)
from cc_survival.designs.study import Declaration, Select
from cc_survival.inputs.columns import locate, read_labels
from cc_survival.inputs.frames import as_list, in_words


@dataclass(frozen=True)
class Draw:
    """Each person's chance of being drawn, and the strata's sizes unless the chances are known."""

    chance: Floats
    sizes: Floats | None
    share_absent: Floats | None = None


def _by_text(given: Any, labels: list[Any]) -> Floats:
    """Return a stated number for each of a target's strata, whose labels are text; or NaN."""
    if not hasattr(given, "items"):
        return np.full(len(labels), given, dtype=float)
    values = {str(key): value for key, value in given.items()}
    return np.array([values.get(label, np.nan) for label in labels], dtype=float)


class StratifiedDesign(Design):
    """A random draw within strata, whose sizes come from a roster or from the user."""

    stratum_col: Any
    cohort_size: Any
    sampling_fraction: Any
    bernoulli: bool
    calibrate_to: Any
    measured_col: Any
    measured_model: str | None

    def _declaration(self, select: Select, flag_col: Any, *other_cols: Any) -> Declaration:
        if self.measured_model is not None and self.measured_col is None:
            raise ValueError("measured_model needs measured_col, to know whose assay succeeded.")
        strata = as_list(self.stratum_col)
        fraction = [self.sampling_fraction] if isinstance(self.sampling_fraction, str) else []
        return Declaration(
            select,
            columns=[flag_col, *strata, *fraction, *other_cols, *as_list(self.measured_col)],
            strata=strata,
            auxiliary=as_list(self.calibrate_to),
            independent_draws=self.bernoulli,
            states_cohort_size=self.cohort_size is not None,
            contradicts=self._contradicts,
            measured_col=self.measured_col,
            measured_model=self.measured_model,
            states_sampling_fraction=self.sampling_fraction is not None,
            formula_arguments=[] if self.measured_model is None else ["measured_model"],
        )

    @property
    def _how_drawn(self) -> str:
        within = f" within strata of {in_words(self.stratum_col)}" * (self.stratum_col is not None)
        return ("drawn independently" if self.bernoulli else "drawn at random") + within

    def _contradicts(self, sample: DrawnSample) -> str | None:
        """Name an argument that the sample of a target, or of any fold of it, cannot have had."""
        if self.measured_col is None and any(own.name == "measured" for own in sample.stages):
            return "measured_col"
        stated, sample = self.sampling_fraction, sample.first_draw()
        if not isinstance(stated, str) and sample.known_probabilities != (
            bool(self.bernoulli) and stated is not None
        ):
            return "bernoulli and sampling_fraction"
        if stated is not None and not isinstance(stated, str):
            given = _by_text(stated, sample.stratum_labels)[sample.sampling_stratum]
            # A roster's fractions are the realised ones, which differ from those stated by chance.
            slack = 6 / np.sqrt(np.maximum(sample.total(1.0), 1))[sample.sampling_stratum]
            if (
                np.abs(sample.drawn_fraction / given - 1)
                > slack * (not sample.known_probabilities) + 1e-9
            ).any():
                return "sampling_fraction"
        if self.cohort_size is not None and sample.calibration is None:
            excess = (
                sample.total(1 / sample.fraction)
                / _by_text(self.cohort_size, sample.stratum_labels)
                - 1
            )
            is_whole = sample.share_absent is None
            if (
                not sample.size_known
                or (excess > 0.01).any()
                or (is_whole and (excess < -0.25).any())
            ):
                return "cohort_size"
        return None

    @property
    def _size_is_stated(self) -> bool:
        return self.cohort_size is not None or self.sampling_fraction is not None

    def _strata(self, people: pd.DataFrame, count: Floats) -> Strata:
        names = as_list(self.stratum_col)
        codes, labels = read_labels(people, names, "stratum_col")
        return Strata(codes, labels if names else ["all"], count)

    def _draw(
        self, people: pd.DataFrame, strata: Strata, flag: pd.Series, drawn: Bools, certain: Bools
    ) -> Draw:
        """Settle the sampling fractions, checking the frame against what the design states.

        People are sampled if they were `drawn`, or are `certain` to be as cases.
        """
        check_flag("bernoulli", self.bernoulli)
        sampled = drawn | certain
        if self.cohort_size is not None and self.sampling_fraction is not None:
            raise ValueError("Give the design cohort_size or sampling_fraction, not both.")
        sizes, n_drawn, is_roster = strata.total(1.0), strata.total(drawn), not sampled.all()
        agrees, varies, stated = True, False, "cohort_size"
        known = absent = None
        if self.cohort_size is not None:
            in_frame, sizes = sizes, read_cohort_sizes(self.cohort_size, strata)
            agrees = np.array_equal(in_frame, sizes)
        elif self.sampling_fraction is not None:
            chance = read_probabilities(self.sampling_fraction, people, strata, drawn, certain)
            stated = "sampling_fraction"
            agrees = fits_roster(drawn, chance, certain, strata)
            typical = ratio(strata.total(np.where(sampled, chance, 0.0)), strata.total(sampled))
            varies = not np.allclose(chance[sampled], typical[strata.codes][sampled])
            if self.bernoulli or varies:
                known = chance
            elif not is_roster:
                sizes = n_drawn / typical
                absent = None if gives_exact_sizes(n_drawn, typical) else np.ones(len(sizes))
        if is_roster and not agrees:
            whole = f"leave out {stated}"
            if varies:  # without them, the sample would pass for a simple random one
                whole = "correct the probabilities, which the weights cannot do without"
            raise ValueError(
                f"{locate(flag, ~sampled)} {self._unsampled_rows} by column {flag.name!r}, so the "
                f"data are not just the sampled rows; but as a roster they disagree with {stated}. "
                f"If they are only some of the unsampled, correct or remove those rows. Only if "
                f"every member of the cohort has a row, {whole}."
            )
        if known is not None:
            return Draw(known, None)
        empty = (n_drawn == 0) & (sizes != strata.total(sampled))
        if empty.any():
            raise ValueError(
                f"Nobody is marked by column {flag.name!r} in {strata.name(empty)}, so no "
                "sampled controls stand for it. Check the column, or merge strata."
            )
        too_small = sizes < strata.total(sampled) * (1 - 1e-9)
        if too_small.any():
            raise ValueError(
                f"By {stated}, {strata.name(too_small)} has {sizes[too_small][0]:g} people, which "
                f"is smaller than its sample of {strata.total(sampled)[too_small][0]:g}. {stated} "
                "must describe the whole cohort, cases included."
            )
        return Draw((n_drawn / sizes)[strata.codes], sizes, absent)

    _unsampled_rows = "are not sampled"
