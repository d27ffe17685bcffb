"""The raw values of the parameters, which are free variables of the open forms (see `parameters`).

A fit has only the parameters themselves. PyMC's predictive functions draw a free variable that they
are not given from its prior, and then compute its block anew. So `raw_values` finds them from a
fit's draws, and `warn_if_redrawn` tells an analyst who has passed draws without them.
"""

import inspect
from collections.abc import Sequence

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.parameters.autodiff import Program, Scalar
from hcm_pymc.core.parameters.blocks import Block, Bounds
from hcm_pymc.core.parameters.joint import VariableBlock
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.errors import HCMWarning, warn


def has_default_prior(parameters: ParameterSet, block: Block, label: str) -> bool:
    """Tell whether a prior is the package's own. Any other is on the value itself."""
    return label not in parameters.priors and not isinstance(block, VariableBlock)


def shift_and_stretch(bounds: Bounds) -> tuple[Scalar, Scalar]:
    """Give the terms of ``value = shift + stretch * raw`` under a default prior."""
    has_gain = bounds.gain is not None and (bounds.lower is None or bounds.upper is None)
    return bounds.shift, bounds.stretch * (bounds.gain if has_gain else 1.0)


def raw_values(parameters: ParameterSet, draws: Array) -> Array:
    """Replace each free parameter of (..., parameters) draws by its raw value."""

    def raws(point: Sequence[Scalar]) -> list[Scalar]:
        found = dict(zip(parameters.labels, point, strict=True))
        known: dict[str, Scalar] = dict(parameters.fixed)
        for block in parameters.blocks:
            for k in block.order:  # bounds depend on which of the others are known so far
                if (label := block.labels[k]) in known:
                    continue
                value = found[label]
                if has_default_prior(parameters, block, label):
                    shift, stretch = shift_and_stretch(block.bounds(k, known))
                    found[label] = (value - shift) / stretch
                known |= dict.fromkeys(parameters.group[label], value)
        return list(found.values())

    return np.apply_along_axis(Program(len(parameters.labels), raws), -1, draws)


def warn_if_redrawn(block: str, raw: str) -> None:
    """Warn if PyMC is about to draw the variable `raw`, although it was given draws of `block`.

    This relies on what PyMC does not document: the names of the function that prepares predictive
    draws, and of its list of the variables that it was given. If they change, nothing is said.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_name != "compile_forward_sampling_function":
        frame = frame.f_back
    given = {x.name for x in frame.f_locals.get("vars_in_trace", ())} if frame else set()
    if block in given and raw not in given:
        warn(
            'These draws lack the model\'s free variables "<block>_raw". So PyMC takes constants, '
            "cut points and correlations from their prior, and not from the draws. In place of "
            'fit.idata, pass fit.to_arviz(form="generative") or fit.to_arviz(form="integrated").',
            HCMWarning,
        )
