"""The model of each type of outcome. A new type is one more module, and a line in `_MODELS`."""

from collections.abc import Callable

from hcm_pymc.design.equation import Equation
from hcm_pymc.core.outcomes.index import OutcomeModel
from hcm_pymc.core.outcomes.continuous import ContinuousModel, ScoreModel
from hcm_pymc.core.outcomes.count import CountModel
from hcm_pymc.core.outcomes.generalized_ordinal import GeneralizedOrdinalModel
from hcm_pymc.core.outcomes.logit import LogitChoiceModel, RankingModel
from hcm_pymc.core.outcomes.nested import NestedLogitModel
from hcm_pymc.core.outcomes.ordinal import BinaryModel, OrdinalModel
from hcm_pymc.core.outcomes.probit import ProbitChoiceModel
from hcm_pymc.core.outcomes.probit_count import ProbitCountModel
from hcm_pymc.core.outcomes.probit_ranking import ProbitRankingModel
from hcm_pymc.spec.choice import Choice, Ranking
from hcm_pymc.spec.outcomes import Binary, Continuous, Count, Ordinal, Outcome, ProbitCount, Score


def _choice(equation: Equation) -> OutcomeModel:
    if equation.spec.kernel == "probit":  # type: ignore[attr-defined]
        return ProbitChoiceModel(equation)
    return NestedLogitModel(equation) if equation.nests else LogitChoiceModel(equation)


def _ranking(equation: Equation) -> OutcomeModel:
    """To ask only which alternative comes first, as a prediction does, is to ask for a choice."""
    if equation.answers.ndim == 1:
        return _choice(equation)
    is_probit = equation.spec.kernel == "probit"  # type: ignore[attr-defined]
    return ProbitRankingModel(equation) if is_probit else RankingModel(equation)


def _ordinal(equation: Equation) -> OutcomeModel:
    return GeneralizedOrdinalModel(equation) if equation.thresholds else OrdinalModel(equation)


_MODELS: dict[type[Outcome], Callable[[Equation], OutcomeModel]] = {
    Binary: BinaryModel,
    Choice: _choice,
    Continuous: ContinuousModel,
    Count: CountModel,
    Ordinal: _ordinal,
    ProbitCount: ProbitCountModel,
    Ranking: _ranking,
    Score: ScoreModel,
}


def outcome_model(equation: Equation) -> OutcomeModel:
    """Pair an equation's data with the model of its type."""
    return _MODELS[type(equation.spec)](equation)
