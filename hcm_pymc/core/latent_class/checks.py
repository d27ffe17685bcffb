"""Refuse classes that cannot be fitted, before anything compiles."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from hcm_pymc.design.readers.classes import Sites
from hcm_pymc.errors import (
    DataError,
    IdentificationError,
    SpecificationError,
    counted,
    listing,
    show,
)
from hcm_pymc.core.identification.rank import first_dependent, stand_ins
from hcm_pymc.core.likelihoods.class_sum import Mixing
from hcm_pymc.core.outcomes.index import OutcomeModel
from hcm_pymc.core.outcomes.representation import NONE
from hcm_pymc.core.parameters.parameter_set import Parameters
from hcm_pymc.spec.outcomes import Ordinal


def check_possible(sites: Sites, mixing: Mixing, persons: Sequence[object]) -> None:
    """Name the persons whose answers no class can give."""
    if (lost := np.isneginf(mixing.log_fixed[0]).all(axis=0)).any():
        ids = [persons[k] for k in np.unique(sites.person[lost])]
        tasks = f" (the tasks {listing(sites.ids[lost].tolist(), 5)})" if mixing.per_task else ""
        raise DataError(
            f"No class can produce the choices of {counted(len(ids), 'person')}: "
            f"{listing(ids, 5)}{tasks}. Add a class that can choose anything, such as Utility() or "
            "Uniform(), or widen the choice sets."
        )


def check_criterion(criterion: OutcomeModel, parameters: Parameters) -> None:
    """Refuse terms of membership that the data cannot tell apart."""
    index, labels, sites = criterion.index, criterion.coefficients, len(criterion.equation.person)
    rivals, base = (np.arange(1, index.width), 0) if index.width > 1 else (0, NONE)
    matrix = criterion.contrast(np.arange(sites)[:, None], rivals, base)[:, : len(labels)].tocoo()
    for name, values in zip(
        index.latents, stand_ins().random((len(index.latents), sites)), strict=True
    ):
        powers = np.array([term.latents.count(name) for term in index.terms])
        matrix.data *= values[matrix.row * sites // matrix.shape[0]] ** powers[matrix.col]
    if isinstance(criterion.spec, Ordinal):
        matrix = sparse.hstack([sparse.coo_array(np.ones((sites, 1))), matrix])
        labels = [f"{criterion.name}_cut[1]", *labels]
    places = parameters.free_to_all()[[parameters.position[x] for x in labels]]
    used = np.unique(places.indices)
    matrix, free = matrix @ places[:, used], np.array(parameters.free)[used]
    gram = (matrix.T @ matrix).toarray()
    length = np.sqrt(np.diag(gram))
    loose = (
        free[length == 0]
        if (length == 0).any()
        else free[first_dependent(gram / np.outer(length, length))]
    )
    if len(loose):
        raise IdentificationError(
            f"The data cannot tell {listing(loose.tolist())} apart in membership: a term never "
            "varies, or is a combination of the others. Take one out, or fix it."
        )


def check_tastes(outcomes: Sequence[OutcomeModel]) -> None:
    """Refuse skewed tastes, whose weight on the nodes would differ between the classes."""
    for outcome in (x for x in outcomes if x.tastes.skew):
        raise SpecificationError(
            f"{show(outcome.name)} has the skew-normal taste {listing(outcome.tastes.skew)}, which "
            'a latent class cannot have. Use "normal" or "lognormal": classes skew it already.'
        )


def check_indicators(names: Sequence[str], per_task: bool) -> None:
    """Refuse indicators of a person's class, if a person has no one class."""
    if names and per_task:
        raise SpecificationError(
            f'{listing(names)} would indicate the class of a person, but under panel="independent" '
            'each task has its own. Use panel="same", or pass it as an outcome of the tasks.'
        )
