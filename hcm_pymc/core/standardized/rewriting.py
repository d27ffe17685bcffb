"""The values of a model's parameters while they are being standardised, at many points at once."""

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.errors import listing


class Rewriting:
    """The old and the new values of the parameters, and what could not be changed.

    Attributes
    ----------
    old : dict
        The (points,) values as the model has them, by label and by alias.
    first : dict
        The same at the first point, where the columns that vary with parameters are evaluated.
    new : dict
        The (points,) standardised values so far, by label.
    uncentred, unscaled : list of str
        The terms in which a latent keeps its own origin, and those in which it keeps its own unit.
    errors_kept : list of str
        The errors of outcomes that keep the mean or the variance that a skew gives them.
    """

    def __init__(self, core: ModelCore, points: Array) -> None:
        self.core, parameters = core, core.parameters
        self.old, self.first = parameters.values(points.T), parameters.values(points[0])
        self.new: dict[str, Array] = dict(zip(parameters.labels, points.T, strict=True))
        self.uncentred, self.unscaled, self.errors_kept = list[str](), list[str](), list[str]()

    def add(self, label: str, change: Array) -> None:
        """Add to a parameter."""
        self.new[label] = self.new[label] + change

    def multiply(self, label: str, factor: Array | float, is_log: bool = False) -> None:
        """Multiply a parameter, or with `is_log` the number whose log it is."""
        self.new[label] = self.new[label] + np.log(factor) if is_log else self.new[label] * factor

    def _borrowers(self, outcome: OutcomeModel) -> list[OutcomeModel]:
        """List the other outcomes that use the cut points of this one."""
        own = {*outcome.cut_labels, *(x for gap in outcome.gap_labels for x in gap)}
        others = (x for x in self.core.outcomes if x is not outcome)
        return [x for x in others if not own.isdisjoint(x.borrowed.values())]

    def raise_index(self, outcome: OutcomeModel, change: Array) -> None:
        """Add a number to an index without a constant, by lowering its cut points instead.

        Any items that share those cut points have constants, which go down with them.
        """
        for label in (*outcome.cut_labels, *(x.coefficients[0] for x in self._borrowers(outcome))):
            self.add(label, -change)

    def can_multiply_index(self, outcome: OutcomeModel) -> bool:
        """Tell whether the parameters of a choice or an ordered answer can take up any factor."""
        is_discrete = outcome.index.width > 1 or outcome.spec.has_ordered_levels
        is_shared = outcome.borrowed or self._borrowers(outcome)
        return is_discrete and not (outcome.index.has_offsets or is_shared)

    def multiply_index(self, outcome: OutcomeModel, factor: Array) -> None:
        """Multiply an index and its cut points by a positive number."""
        # In willingness-to-pay space, the coefficient of the cost multiplies all the others.
        cost = outcome.equation.cost
        for k in range(len(outcome.coefficients)) if cost is None else [cost]:
            self.multiply(outcome.coefficients[k], factor, k in outcome.tastes.signs)
        for label, taste in outcome.tastes.of_label.items():
            if cost in (None, taste.column) and taste.column not in outcome.tastes.signs:
                self.multiply(label, factor)
        for label in (*outcome.cut_labels, *(x.sd for x in outcome.pools.all if cost is None)):
            self.multiply(label, factor)
        for constant, *_ in outcome.gap_labels:
            self.multiply(constant, factor, is_log=True)

    @property
    def notes(self) -> list[str]:
        """Say what has not been standardised."""
        sentences = {
            "In {} the latent keeps its mean, since no constant or main effect can take that up.": (
                self.uncentred
            ),
            "In {} the latent keeps its unit, since no coefficient of its own can take that up.": (
                self.unscaled
            ),
            "The error of {} keeps a mean or a variance that is due to a skew, since no parameter "
            "can take that up.": self.errors_kept,
        }
        return [k.format(listing(list(dict.fromkeys(x)))) for k, x in sentences.items() if x]
