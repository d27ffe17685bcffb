"""Refuse a variation within persons that the data cannot tell from other variation."""

from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.errors import IdentificationError, listing, show


def check_within(outcome: OutcomeModel, parameters: ParameterSet) -> None:
    """Check the random coefficients that have ``within=True``."""
    tastes, width = outcome.tastes, outcome.index.width

    def is_free(label: str) -> bool:
        return label not in parameters.fixed

    free = [x for x in tastes.all if x.within and is_free(tastes.within[x.term])]
    for taste in free if free and not outcome.equation.is_panel else ():
        between, within = tastes.sd[taste.term], tastes.within[taste.term]
        if is_free(between) and between not in parameters.group[within]:
            raise IdentificationError(
                f"Nobody has more than one answer to {show(outcome.name)}, so the data cannot tell "
                f"how {show(taste.term)} varies within a person from how it varies between "
                "persons. If people have several rows, pass person=. Otherwise leave within=True "
                f"out, or use fixed={{{show(between)}: 0}}."
            )
    constants = {parameters.group[tastes.within[x.term]][0] for x in free if x.of.is_constant}
    # The differences of the errors have this many covariances, less one for the scale.
    most = max(width * (width - 1) // 2 - 1, 0)
    if outcome.error_scale.is_additive and len(constants) > most:
        raise IdentificationError(
            f"A constant that is drawn again for each answer to {show(outcome.name)} is part of "
            f"its own error, so the data identify {most} of {listing(sorted(constants))} at most. "
            "Leave within=True out there."
        )
