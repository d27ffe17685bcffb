"""The statistical model of each type of outcome.

Everything that differs between outcome types is here, behind the interface `base.OutcomeModel`.
The likelihoods, the identification checks and the results put their questions to that interface,
and never ask what class an outcome has. A new type is a record in `spec`, a subclass of
`OutcomeModel` in a module of its own, and a line in `_MODELS`.

`index` has what all types share, the linear index and its coefficients. `representation` and
`properties` have the records in which an outcome gives its answers.
"""

from collections.abc import Callable

from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.outcomes.censored import CensoredModel
from hcm_pymc.core.outcomes.continuous import ContinuousModel, ScoreModel
from hcm_pymc.core.outcomes.count import CountModel
from hcm_pymc.core.outcomes.generalized_ordinal import GeneralizedOrdinalModel
from hcm_pymc.core.outcomes.logit import LogitChoiceModel, RankingModel
from hcm_pymc.core.outcomes.nested import NestedLogitModel
from hcm_pymc.core.outcomes.ordinal import OrdinalModel
from hcm_pymc.core.outcomes.probit import ProbitChoiceModel
from hcm_pymc.core.outcomes.probit_count import ProbitCountModel
from hcm_pymc.core.outcomes.probit_ranking import ProbitRankingModel
from hcm_pymc.design.equation import Equation
from hcm_pymc.errors import SpecificationError, listing, show
from hcm_pymc.spec.choice import Choice, Ranking
from hcm_pymc.spec.outcomes import (
    Binary,
    Censored,
    Continuous,
    Count,
    Ordinal,
    Outcome,
    ProbitCount,
    Score,
)


def _choice(equation: Equation) -> OutcomeModel:
    if equation.spec.has_normal_error:
        return ProbitChoiceModel(equation)
    return NestedLogitModel(equation) if equation.nests else LogitChoiceModel(equation)


def _ranking(equation: Equation) -> OutcomeModel:
    # A prediction asks only which alternative comes first, and that is a choice.
    if equation.answers.ndim == 1:
        return _choice(equation)
    is_probit = equation.spec.has_normal_error
    return ProbitRankingModel(equation) if is_probit else RankingModel(equation)


def _ordinal(equation: Equation) -> OutcomeModel:
    return GeneralizedOrdinalModel(equation) if equation.thresholds else OrdinalModel(equation)


_MODELS: dict[type[Outcome], Callable[[Equation], OutcomeModel]] = {
    Binary: OrdinalModel,
    Censored: CensoredModel,
    Choice: _choice,
    Continuous: ContinuousModel,
    Count: CountModel,
    Ordinal: _ordinal,
    ProbitCount: ProbitCountModel,
    Ranking: _ranking,
    Score: ScoreModel,
}


def outcome_model(equation: Equation) -> OutcomeModel:
    """Pair an equation's data with the model of its type.

    A subclass of a record does not get its parent's model, which would ignore what it adds.
    """
    if (record := type(equation.spec)) not in _MODELS:
        raise SpecificationError(
            f"{show(equation.name)} is a {record.__name__}, a type of outcome that has no model. "
            f"The types are {listing([x.__name__ for x in _MODELS], len(_MODELS))}. A new one "
            "needs its own model in hcm_pymc.core.outcomes."
        )
    return _MODELS[record](equation)
