"""Tell when a censored normal coefficient is 0 for everybody, since it has the wrong sign."""

from collections.abc import Collection

from hcm_pymc.arrays import Array
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.errors import show


def censored_for_everybody(
    posterior: Posterior, point: Array, undetermined: Collection[str]
) -> list[str]:
    """Word a problem for each such coefficient: its location is negative, and has no maximum."""
    values = posterior.core.parameters.values(posterior.parameters(point))
    return [
        f"{show(label)} is far below 0, so this censored normal is 0 for everybody: the data want "
        'the other sign. Swap "censored-normal" and "-censored-normal", or use "normal".'
        for outcome in posterior.core.outcomes
        for taste in outcome.equation.tastes
        if taste.column is not None and outcome.tastes.forms[taste.term].link == "positive part"
        if (label := outcome.coefficients[taste.column]) in undetermined and values[label] < 0
    ]
