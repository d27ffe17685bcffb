"""The scale of a choice or of an ordered answer, which is the inverse of its error's size.

The log of the scale is the linear predictor of ``scale=``. The likelihoods given the latents
multiply the index by the scale. Those of normal errors divide the errors by it instead, and have a
variance for each distinct row of its predictors.
"""

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.outcomes.index import LinearIndex
from hcm_pymc.core.parameters.autodiff import Scalar, exp
from hcm_pymc.core.parameters.blocks import Block, Values
from hcm_pymc.core.parameters.coefficients import slopes
from hcm_pymc.core.parameters.triangular import dot
from hcm_pymc.design.equation import Equation
from hcm_pymc.errors import IdentificationError, show

# A predictor of the scale may lie this many of its own sds from 0.
_FARTHEST = 20.0


def scale_blocks(outcome: LinearIndex) -> list[Block]:
    """Make the coefficients in the log of the scale, if the outcome has one."""
    scale = outcome.equation.scale
    return [] if scale is None else [slopes(outcome.name, "scale", scale, "log scale")]


def check_scale(outcome: LinearIndex) -> None:
    """Refuse a predictor of the scale that is so far from 0 that the coefficients underflow."""
    if (scale := outcome.equation.scale) is None:
        return
    matrix = scale.matrix.tocsc()
    for k, term in enumerate(scale.terms):
        column = matrix[:, [k]].toarray()
        if not term.latents and np.ptp(column) and np.abs(column).min() > _FARTHEST * column.std():
            raise IdentificationError(
                f"scale= of {show(outcome.name)} has {show(term.name)}, which is never near 0. "
                "The coefficients are those of a task where it is 0, too far from the data to "
                f'estimate. Measure it from a usual value: "I({term.name} - {column.min():g})".'
            )


def has_plain_scale(equation: Equation) -> bool:
    """Tell whether any scale has only columns of data: no latent, offset or parameter."""
    scale = equation.scale
    return scale is None or not (scale.latents or scale.offsets or scale.varying)


def distinct_scales(equation: Equation) -> tuple[Array, Ints]:
    """Give the distinct rows of a plain scale's predictors, and which one each observation has.

    Any other scale multiplies the index in every likelihood, and so counts here as none.
    """
    if equation.scale is None or not has_plain_scale(equation):
        return np.zeros((1, 0)), np.zeros(len(equation.person), dtype=int)
    return equation.scale.distinct


def inverse_scales(outcome: LinearIndex, values: Values) -> list[Scalar]:
    """Give the factor on the errors for each of `distinct_scales`."""
    if outcome.equation.scale is None or not has_plain_scale(outcome.equation):
        return [1.0]
    coefficients = [values[label] for label in outcome.scales]
    return [exp(-dot(coefficients, row)) for row in distinct_scales(outcome.equation)[0]]
