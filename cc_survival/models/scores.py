"""The scores of a test, as a `Curve`, so that every variance strategy can give their covariance."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cc_survival._arrays import Floats
from cc_survival.models.curves import ModelCurve
from cc_survival.models.protocols import Deletion


@dataclass(frozen=True, kw_only=True)
class Scores(ModelCurve):
    """A few sums over the events, each with a mean of zero under some hypothesis.

    They play the part of a curve's parameters, so `influence` is theirs, and `gradient` is the
    identity. `of` makes them.

    Attributes
    ----------
    deleted : callable
        Gives what a jackknife puts in the place of the influence: slots by scores.
    model_based : callable
        Gives the covariance that the whole cohort would have under the model.
    """

    deleted: Callable[[Deletion], Floats]
    model_based: Callable[[], Floats]

    @classmethod
    def of(
        cls,
        values: Floats,
        replicate: Callable[[Floats, Floats], Floats],
        influence: Callable[[], Floats],
        deleted: Callable[[Deletion], Floats],
        model_based: Callable[[], Floats],
    ) -> "Scores":
        """Return the scores with these values and these responses to the weights."""
        identity = np.eye(len(values))
        return cls(
            values, replicate, None, identity, influence, deleted=deleted, model_based=model_based
        )

    def under_deletion(self, deletion: Deletion, influence: Floats) -> "Scores":
        """Return the scores as they respond to deleting each unit."""
        changes = self.deleted(deletion)
        return replace(self, influence=lambda: changes)
