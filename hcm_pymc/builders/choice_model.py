"""The builder of models whose outcomes have observed predictors alone, such as mixed logit."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from hcm_pymc.builders.model import Model
from hcm_pymc.builders.priors import read_parameter_priors, read_priors
from hcm_pymc.builders.signature import builder
from hcm_pymc.builders.terms import Terms, read_terms
from hcm_pymc.design.tables.table import Data
from hcm_pymc.errors import SpecificationError
from hcm_pymc.results.arguments import Params, Ties
from hcm_pymc.spec.model import ModelSpec, Options, outcome_list
from hcm_pymc.spec.outcomes import Outcome


@builder
class ChoiceModel(Model):
    """A model of one outcome or several, without latent variables or classes.

    The outcome sets the family: multinomial, nested or mixed logit, probit, a ranking, an ordered
    or binary response, a count, or a regression.

    Parameters
    ----------
    data : DataFrame or dict of DataFrames
        The survey. Several tables are joined on `person`, such as one of people and one for each
        experiment.
    outcome : outcome or list of outcomes
        What the model explains, such as a `Choice` or an `Ordinal`. Each is observed once a task.
    person, weights, priors, fixed, tied, likelihood, mvncd, grid_nodes, sobol_points, terms,
    parameters, bounds
        See `Model`.

    Examples
    --------
    >>> import hcm_pymc as hcm
    >>> trips = hcm.datasets.load_optima()
    >>> model = hcm.ChoiceModel(trips, hcm.Binary("season_ticket", "male + age_65"))
    >>> model.fit("ml", progressbar=False).converged
    True
    """

    def __init__(
        self,
        data: Data,
        outcome: Outcome | Iterable[Outcome],
        *,
        person: str | None = None,
        weights: str | None = None,
        priors: Mapping[str, object] | None = None,
        fixed: Params | None = None,
        tied: Ties | None = None,
        likelihood: str = "auto",
        mvncd: str = "auto",
        grid_nodes: int | None = None,
        sobol_points: int | None = None,
        terms: Terms | None = None,
        parameters: Mapping[str, object] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    ) -> None:
        options = Options(
            person,
            weights,
            read_priors(priors),
            fixed,
            tied,
            likelihood,
            mvncd,
            grid_nodes,
            sobol_points,
            read_terms(terms),
            read_parameter_priors(parameters),
            bounds,
        )
        outcomes = outcome_list("outcome", outcome)
        if not outcomes:
            raise SpecificationError("ChoiceModel needs an outcome, such as hcm.Choice(...).")
        super().__init__(data, ModelSpec(outcomes=outcomes, options=options))
