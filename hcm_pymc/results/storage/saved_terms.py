"""Tell whether the functions that ``hcm.load`` is given are those of the saved model.

A file has no code of a term. It has the term's variables, and a few numbers that summarise its
values and its log prior at the estimate. If those agree, so does the log-likelihood there.
"""

from collections.abc import Mapping

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.parameters.joint import JointPrior
from hcm_pymc.design.term_function import MissingFunction, TermFunction
from hcm_pymc.errors import SpecificationError, listing, show, suggest
from hcm_pymc.spec.terms import TermRecord

_WAY_OUT = "Give the function that the model was fitted with, or define a new model and fit it."


def _summary(core: ModelCore, function: TermFunction, point: Array) -> Array | None:
    """Give a term's log prior, its mean absolute value, and three weighted means of its values."""
    if isinstance(function, MissingFunction):
        return function.summary
    assert isinstance(function.prior, JointPrior)
    parameters = point[[core.parameters.position[x] for x in function.labels]]
    values = function.values(function.fitted, parameters)
    weights = np.cos(np.outer(range(3), np.arange(len(values))))
    log_prior = function.prior.log_densities(parameters).sum() if len(parameters) else 0.0
    return np.r_[log_prior, np.abs(values).mean(), (weights * values).mean(axis=1)]


def summaries(core: ModelCore, point: Array) -> dict[str, Array | None]:
    """Summarise each term of a model at a point."""
    return {x.name: _summary(core, x, point) for x in core.designer.functions}


def restored(
    saved: Mapping[str, TermRecord], given: Mapping[str, TermFunction], found: Mapping[str, Array]
) -> dict[str, TermFunction]:
    """Give each saved term's function, or its stand-in. `found` has the file's summaries."""
    for name in (name for name in given if name not in saved):
        raise SpecificationError(
            f"terms= has {show(name)}, but the saved model had no such term. {suggest(name, saved)}"
        )
    return {k: given[k] if k in given else MissingFunction(x, found) for k, x in saved.items()}


def check_parameters(
    functions: Mapping[str, TermFunction], saved: Mapping[str, TermRecord]
) -> None:
    """Refuse a function that has other parameters, or reads other variables, than the saved one."""

    def labels(record: TermRecord) -> list[str]:
        return [
            y for own in (record, *record.copies.values()) for x in own.records for y in x.labels
        ]

    for name, function in functions.items():
        now, before = function.record(), saved[name]
        for what, new, old in (
            ("has the parameters", labels(now), labels(before)),
            ("reads", sorted(now.reads), sorted(before.reads)),
        ):
            if new != old:
                raise SpecificationError(
                    f"{function.title} {what} [{listing(new, 5)}] in place of the saved "
                    f"[{listing(old, 5)}]. {_WAY_OUT}"
                )


def check_values(core: ModelCore, point: Array, saved: Mapping[str, Array]) -> None:
    """Refuse a function whose values or prior at the estimate are not the saved ones."""
    for function in core.designer.functions:
        now, before = _summary(core, function, point), saved[function.name]
        assert now is not None
        # The tolerance allows for the rounding of another machine, or of another PyMC.
        size = np.r_[1 + abs(before[0]), np.full(4, before[1])]
        is_same = np.isclose(now, before, rtol=0, atol=1e-6 * np.nan_to_num(size), equal_nan=True)
        if not is_same.all():
            what = "another prior" if is_same[1:].all() else "other values"
            raise SpecificationError(
                f"At the estimates, {function.title} has {what} than the saved term. {_WAY_OUT}"
            )
