"""The model of each type of outcome. A new type is one more module, and a line in `_MODELS`."""

from hcm_pymc.design.equation import Equation
from hcm_pymc.graph.outcomes.base import OutcomeModel
from hcm_pymc.graph.outcomes.choice import ProbitChoiceModel
from hcm_pymc.graph.outcomes.continuous import ContinuousModel
from hcm_pymc.graph.outcomes.ordinal import BinaryModel, OrdinalModel
from hcm_pymc.spec.choice import Choice
from hcm_pymc.spec.outcomes import Binary, Continuous, Ordinal, Outcome

_MODELS: dict[type[Outcome], type[OutcomeModel]] = {
    Binary: BinaryModel,
    Choice: ProbitChoiceModel,
    Continuous: ContinuousModel,
    Ordinal: OrdinalModel,
}


def outcome_model(equation: Equation) -> OutcomeModel:
    """Pair an equation's data with the model of its type."""
    return _MODELS[type(equation.spec)](equation)
