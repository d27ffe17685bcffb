"""Outcomes explained by observed variables alone."""

from collections.abc import Iterable
from typing import Any

from hcm_pymc.builders.model import Model
from hcm_pymc.errors import SpecificationError
from hcm_pymc.spec.model import ModelSpec, outcome_list
from hcm_pymc.spec.outcomes import Outcome


class ChoiceModel(Model):
    """A model of one outcome or several, without attitudes.

    Parameters
    ----------
    data : DataFrame, or a dict of them joined on `person`
    outcome : outcome or list of outcomes
        Each is observed once a task.
    **common
        See `Model`.

    Examples
    --------
    >>> import hcm_pymc as hcm
    >>> trips = hcm.datasets.load_optima()
    >>> model = hcm.ChoiceModel(trips, hcm.Binary("season_ticket", "male + age_65"))
    >>> model.fit("ml", progressbar=False).converged
    True
    """

    def __init__(self, data: Any, outcome: Outcome | Iterable[Outcome], **common: Any) -> None:
        options, outcomes = self._options(common), outcome_list("outcome", outcome)
        if not outcomes:
            raise SpecificationError("ChoiceModel needs an outcome, such as hcm.Choice(...).")
        super().__init__(data, ModelSpec(outcomes=outcomes, options=options))
