"""Read the values of ``priors=``: a `Prior`, a PyMC distribution, or a ``Prior`` of pymc-extras.

The builders store them as `Prior` or `PymcPrior`. PyMC is imported only for the second.
"""

import sys
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from hcm_pymc.errors import SpecificationError, listing, show
from hcm_pymc.spec.model import Options
from hcm_pymc.spec.prior import FAMILIES, Prior, PymcPrior
from hcm_pymc.spec.records import described


def read_priors(priors: Any) -> Any:
    """Convert each value of ``priors=``. Anything but a mapping is left for `Options` to refuse."""
    if not hasattr(priors, "items"):
        return priors
    return {key: _read(key, prior) for key, prior in priors.items()}


def read_parameter_priors(parameters: Any) -> Any:
    """Convert the priors among the values of ``parameters=``. `Options` checks all the rest."""
    if not hasattr(parameters, "items"):
        return parameters
    return {key: _read(key, x) if _is_foreign(x) else x for key, x in parameters.items()}


def _is_foreign(prior: object) -> bool:
    """Tell whether something is a PyMC distribution, or a ``Prior`` of pymc-extras."""
    # There can be no tensor unless PyTensor has been imported.
    tensor = getattr(sys.modules.get("pytensor.tensor"), "TensorVariable", ())
    return hasattr(prior, "create_variable") or isinstance(prior, tensor)


def _read(key: str, prior: object) -> Prior | PymcPrior:
    if isinstance(prior, Prior | PymcPrior):
        return prior
    is_extras = hasattr(prior, "create_variable")
    if is_extras and (plain := _as_prior(prior)):
        return plain
    if _is_foreign(prior):
        from hcm_pymc.graphs.priors import distribution_priors

        if is_extras:
            return distribution_priors.from_extras(key, prior)
        return distribution_priors.from_distribution(key, prior)
    what = described(prior) if isinstance(prior, type) else f"a {type(prior).__name__}"
    raise SpecificationError(
        f'priors[{show(key)}] is {what}. Write it like hcm.Prior("Normal", mu=0, sigma=1), or like '
        "pm.Normal.dist(0, 1)."
    )


def _as_prior(given: object, is_argument: bool = False) -> Prior | None:
    """Write a ``Prior`` of pymc-extras as a `Prior`, or give None if that cannot be done."""
    family, parameters = getattr(given, "distribution", None), getattr(given, "parameters", {})
    if not isinstance(family, str) or family not in FAMILIES or getattr(given, "transform", None):
        return None
    required = {name for name, default in FAMILIES[family].items() if default is None}
    if not required <= set(parameters) <= set(FAMILIES[family]):
        return None
    if is_argument and getattr(given, "dims", None):
        return None
    arguments: dict[str, float | Prior] = {}
    for name, value in parameters.items():
        if (found := float(value) if isinstance(value, Real) else _as_prior(value, True)) is None:
            return None
        arguments[name] = found
    return Prior(family, **arguments)


def restored(options: Options, given: object) -> Options:
    """Put the PyMC distributions that ``hcm.load`` is given into the options of a saved model.

    Each must be the one that the model was fitted with, or the draws would belong to another model.
    """
    if given is not None and not hasattr(given, "items"):
        raise SpecificationError(
            f"priors= takes a dict by parameter label, not {described(given)}."
        )
    parameters = options.parameters or {}
    saved = {k: x for k, x in parameters.items() if isinstance(x, Prior | PymcPrior)}
    saved |= options.priors or {}
    priors = dict(saved)
    for key, prior in (read_priors(given) or {}).items():
        if key not in saved:
            had = f"It had priors for {listing(list(saved))}." if saved else "It had none."
            raise SpecificationError(
                f"priors names {show(key)}, for which the saved model had no prior. {had} Give "
                "the priors that it was fitted with."
            )
        if not _is_same(old := saved[key], prior):
            raise SpecificationError(
                f"priors[{show(key)}] is {prior}, which differs from the {old} that the saved "
                "model was fitted with. Give that one, or make a new model and fit it."
            )
        priors[key] = (
            replace(old, source=prior.source)
            if isinstance(old, PymcPrior) and isinstance(prior, PymcPrior)
            else old
        )
    return replace(
        options,
        priors={key: priors[key] for key in options.priors or ()},
        parameters={k: x if isinstance(x, float) else priors[k] for k, x in parameters.items()},
    )


def _is_same(saved: Prior | PymcPrior, given: Prior | PymcPrior) -> bool:
    """Compare two priors, allowing for the rounding and the random draws of another PyMC."""
    if not isinstance(saved, PymcPrior) or not isinstance(given, PymcPrior):
        return saved == given
    old, new = ((*x.hyperparameters, x.variable) for x in (saved, given))
    if [(x.labels, x.described) for x in old] != [(x.labels, x.described) for x in new]:
        return False
    # The densities are at points that depend on the starts and the scales.
    same_points = [(x.start, x.scale) for x in old] == [(x.start, x.scale) for x in new]
    count = len(saved.densities) if same_points else 1
    return bool(np.allclose(saved.densities[:count], given.densities[:count], rtol=1e-6))
