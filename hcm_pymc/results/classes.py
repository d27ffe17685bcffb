"""What a fit says about its latent classes: who is in each, their sizes, and their members' traits.

A class is drawn once for each unit, which is a person, or a task under ``panel="independent"``. A
prior class probability depends on the predictors of membership alone, and a posterior one on the
answers too. The `class_*` methods of `Fit` use this module, and `Model.fit` takes its warnings of
empty and duplicate classes from here.
"""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import entr

from hcm_pymc.arrays import Array
from hcm_pymc.core.latent_class.model import LatentClassCore
from hcm_pymc.core.model import ModelCore
from hcm_pymc.design.equation import Index
from hcm_pymc.design.formulas.formula import Formula
from hcm_pymc.design.functions import numbers_read
from hcm_pymc.design.readers.single import read_index
from hcm_pymc.design.tables.table import Data
from hcm_pymc.design.unanswered import needs_tasks
from hcm_pymc.errors import SpecificationError, check_option, listing, show
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.results.intervals import thinned
from hcm_pymc.results.prediction.narrowing import as_latent_class
from hcm_pymc.results.state import FitState, once_per_fit
from hcm_pymc.spec.records import check_formula

# A class with fewer expected members than this counts as empty.
_FEWEST_MEMBERS = 2.0
# Two classes are duplicates if each difference between their parameters is within so many of its
# sds, or within this fraction of the parameter's typical size.
_DUPLICATE_SDS, _DUPLICATE_FRACTION = 1.5, 0.01


def of_classes(core: ModelCore) -> LatentClassCore:
    """Give the core as that of a latent class model, and refuse a model without classes."""
    if (found := as_latent_class(core)) is None:
        raise SpecificationError("This model has no classes. hcm.LatentClass makes one that has.")
    return found


def probabilities(
    state: FitState, data: Data | None, *, posterior: bool, draws: int
) -> pd.DataFrame:
    """Give the (units, classes) prior or posterior probabilities, averaged over the fit's draws."""
    check_option("posterior", posterior, [True, False])
    core, points = of_classes(state.core), state.points(draws)
    if data is None:
        design = core.design
    elif posterior or core.class_spec.per_task or needs_tasks(core.spec):
        design = core.designer.read_all(data, posterior)
    else:  # the predictors of membership are all that matter
        design = core.designer.for_prediction(data, [])
    assert design.class_units
    if posterior and data is not None:
        core.check_answers(design)
    mean = sum(core.class_probabilities(design, points, posterior)) / len(points)
    return pd.DataFrame(mean, design.class_units.ids, pd.Index(core.classes.names, name="class"))


@once_per_fit
def posterior_probabilities(state: FitState) -> pd.DataFrame:
    """Give the (units, classes) probabilities of the fitted sample, given its answers."""
    return probabilities(state, None, posterior=True, draws=100)


def shares(state: FitState, draws: int) -> pd.DataFrame:
    """Tabulate the size of each class; see `Fit.class_shares`."""
    core, estimate = of_classes(state.core), state.estimate
    drawn, weights = core.class_shares(thinned(estimate, draws)), _site_weights(core)
    likeliest = posterior_probabilities(state).to_numpy().argmax(axis=1)
    low, high = np.quantile(drawn, [0.025, 0.975], axis=0)
    columns = {
        "share": core.class_shares(estimate.point[None])[0] if estimate.is_mode else drawn.mean(0),
        "sd": drawn.std(axis=0),
        "2.5%": low,
        "97.5%": high,
        "assigned": np.bincount(likeliest, weights, len(core.classes.names)) / weights.sum(),
    }
    return pd.DataFrame(columns, pd.Index(core.classes.names, name="class"))


def profiles(state: FitState, formula: str | None) -> pd.DataFrame:
    """Give the mean of a formula's terms, or of membership's, in each class and in all."""
    core, posterior = of_classes(state.core), posterior_probabilities(state)
    check_formula("The argument of class_profiles", formula)
    assert core.design.class_units
    if formula is None:
        values = core.parameters.values(state.estimate.point)
        indices = [criterion.index.at(values) for criterion in core.design.class_units.criteria]
    else:
        people, parsed = core.designer.people(), Formula(formula, "class_profiles", ())
        index = read_index(people.table, people.units, parsed, (), constant=False)
        indices = [index.taken(core.design.class_units.person)]
    columns = {name: column for index in indices for name, column in _observed_terms(index)}
    if not columns:
        raise SpecificationError(
            'Membership has no observed terms. Name some, as in class_profiles("age + income").'
        )
    weights = posterior.assign(all=1.0).mul(_site_weights(core), axis=0)
    means = np.array(list(columns.values())) @ (weights / weights.sum()).to_numpy()
    return pd.DataFrame(means, pd.Index(columns, name="term"), weights.columns)


def entropy(state: FitState) -> float:
    """Give 1 less the mean entropy of the posterior probabilities over its greatest value."""
    core, posterior = of_classes(state.core), posterior_probabilities(state).to_numpy()
    mean = np.average(entr(posterior).sum(axis=1), weights=_site_weights(core))
    return 1.0 - float(mean) / math.log(max(posterior.shape[1], 2))


def degenerate_class_warnings(core: ModelCore, estimate: Estimate) -> Iterator[str]:
    """Give a message for the empty classes, and one for each pair of duplicates.

    Only classes that the analyst listed count. Those that criteria generate cannot be left out.
    """
    if not core.spec.classes or not core.spec.classes.protocols:
        return
    core = of_classes(core)
    names, weights = core.classes.names, _site_weights(core)
    posterior = next(core.class_probabilities(core.design, estimate.point[None], True))
    members = weights @ posterior / weights.mean()
    if empty := [x for x, count in zip(names, members, strict=True) if count < _FEWEST_MEMBERS]:
        yield f"The class {listing(empty)} is empty or nearly so. Fit the model without it."
    draws = estimate.draws.reshape(-1, len(estimate.point))
    sizes = np.array([parameter.scale for parameter in core.parameters])
    # Classes a and b have one decision rule, and their own parameters are at `of_a` and `of_b`.
    for a, b, of_a, of_b in core.relabelling.alike_in_form():
        difference = np.abs(estimate.point[of_a] - estimate.point[of_b])
        sd = (draws[:, of_a] - draws[:, of_b]).std(axis=0)
        tolerance = np.maximum(_DUPLICATE_SDS * sd, _DUPLICATE_FRACTION * sizes[of_a])
        if (difference <= tolerance).all() and not {names[a], names[b]} & set(empty):
            yield (
                f"The classes {show(names[a])} and {show(names[b])} are duplicates: no parameter "
                "clearly differs between them. Fit the model with fewer classes."
            )


def _site_weights(core: LatentClassCore) -> Array:
    """Give each unit the sample weight of its person."""
    assert core.design.class_units
    return core.design.weights[core.design.class_units.person]


def _observed_terms(index: Index) -> Iterator[tuple[str, Array]]:
    """Give the name and the (units,) values of each ordinary term without a latent."""
    for k, term in enumerate(index.terms):
        if not term.is_constant and not term.has_latents and not term.effect:
            # The matrix has a row for each unit and class, and "age@class2" is 0 in other classes.
            column = index.matrix[:, [k]].toarray().reshape(-1, index.width).sum(axis=1)
            yield term.generic_name, column
    for name, by_class in numbers_read(index).items():  # the same in all classes that have it
        yield name, by_class[:, np.abs(by_class).sum(axis=0).argmax()]
