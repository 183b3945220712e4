"""What a design read on the way to its sample, which checks need and a fit does not keep."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cc_survival._arrays import Bools, Floats, Ints
from cc_survival.designs.sizes import Strata


@dataclass(frozen=True)
class FittedChances:
    """A logistic regression of who was `taken`, with an entry for each person who might have been.

    `argument` is the design's argument that gave its formula.
    """

    argument: str
    taken: Bools
    chance: Floats
    case: Bools
    cause: Ints | None
    count: Floats


@dataclass(frozen=True)
class SuppliedWeights:
    """The `weights` that came with the sampled people, beside the known `sizes` of the strata."""

    column: Any
    weights: Floats
    strata: Strata
    sizes: Floats
    independent_draws: bool


@dataclass(frozen=True)
class ControlsDrawn:
    """The controls who were drawn from a roster's risk sets, and never became cases.

    Attributes
    ----------
    column
        The column that marks them.
    n_controls, expected, most
        Their number, what the design implies on average, and what it allows.
    drawn, chance : ndarray
        For a random part of the roster's non-cases: whether each was drawn, and their chance.
    matched_on : list
    chance_without_matching : callable
        Gives the chances that the same people would have had with no matching.
    """

    column: Any
    n_controls: int
    expected: float
    most: float
    drawn: Bools
    chance: Floats
    matched_on: list[Any]
    chance_without_matching: Callable[[], Floats]

    def __str__(self) -> str:
        return (
            f"Column {self.column!r} marks {self.n_controls} controls who never became cases, "
            f"where n_controls implies about {self.expected:.0f}, and at most {self.most:.0f}. "
            "Give it the number that was drawn for each case, and case_col every case that had "
            "controls drawn."
        )


@dataclass(frozen=True)
class SetsRead:
    """Matched sets, with an entry in each array for each member.

    Attributes
    ----------
    set_col, at_risk_col
    labels : list
    sets : ndarray
        Positions in the `labels`.
    draw : ndarray
        Who were drawn together: a set or, under counter-matching, one of its levels.
    case, time, at_risk : ndarray
    """

    set_col: Any
    at_risk_col: Any
    labels: list[Any]
    sets: Ints
    draw: Ints
    case: Bools
    time: Floats
    at_risk: Floats


Record = FittedChances | SuppliedWeights | ControlsDrawn | SetsRead
