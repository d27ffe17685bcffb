"""Refuse a system of latents that its means and covariances do not identify.

Each outcome gives some measurements: sums of loadings times latents, plus an error. The data tell
their slopes in the latents' causes, and their covariances. The parameters are locally identified if
those moments have a Jacobian of full rank at arbitrary values. Where it is in doubt, more is taken
to be known, so that no sound model is refused. The shape of a distribution, such as its skew, does
not count.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.parameters.blocks import ONE
from hcm_pymc.core.parameters.coefficients import ordinary
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.parameters.pools import Pools, with_terms
from hcm_pymc.core.structure.correlated_errors import CorrelatedErrors
from hcm_pymc.core.structure.latents import Structure, correlation_label
from hcm_pymc.design.equation import Index
from hcm_pymc.errors import IdentificationError, listing, show

# Derivatives are taken by a complex step, Im f(x + ih) / h, in which nothing cancels.
_STEP = 1e-30
_SINGULAR = 1e-9  # a singular value below this counts as zero

_Complex = NDArray[np.complex128]


class _Measurement(NamedTuple):
    """A sum of latents times loadings, plus an error.

    Attributes
    ----------
    name : str
        The name of its outcome, or "" if the latents multiply a column of data.
    loadings : list of (label, latent)
    error : str or float
        The label of its error's sd, or that sd.
    has_scale : bool
        Whether the data give it units. If not, only its standardised moments are known.
    absorbed : set of str
        The causes that also enter its outcome directly, so that their slopes say nothing.
    """

    name: str
    loadings: list[tuple[str, str]]
    error: str | float
    has_scale: bool
    absorbed: set[str]


def _measurements(outcome: OutcomeModel, parameters: ParameterSet) -> list[_Measurement]:
    """List an outcome's measurements: one for each column and alternative that has latents."""
    equation, terms = outcome.equation, outcome.index.terms
    own_blocks = [f"{outcome.name}_{kind}" for kind in ("coef", "cut", "sd")]
    index_labels = [x for y in parameters.blocks if y.variable in own_blocks for x in y.labels]
    index_labels += [constant for constant, *_ in outcome.gap_labels]
    # A coefficient or cut point that is tied, or fixed at other than 0, gives the index a scale.
    # So does the sd of an item whose cut points are another's.
    pinned = [x for x in index_labels if parameters.fixed.get(x) or len(parameters.group[x]) > 1]
    error, has_units, _ = outcome.error_scale
    has_scale = has_units or any(not parameters.by_label[x].latents for x in pinned)
    has_scale |= bool(outcome.offsets)  # so may an offset, whose coefficient is 1
    # The loadings, by the columns of data that they multiply and the alternatives that they enter.
    grouped: dict[tuple[frozenset[str], Hashable], list[tuple[str, str]]] = {}
    for c, (k, latents) in enumerate(outcome.index.columns):
        if len(latents) == 1 and terms[k].effect is None:
            alternatives = (
                outcome.index.enters[:, c].tobytes()
                if terms[k].of_alternative
                else terms[k].alternative
            )
            # Two levels of a factor, or two functions of a variable, are different columns.
            column = frozenset(x.name for x in terms[k].parts if x.variables)
            grouped.setdefault((column or terms[k].variables, alternatives), []).append(
                (outcome.coefficients[k], latents[0])
            )
    direct = [
        x
        for x, label in zip(terms, outcome.coefficients, strict=True)
        if label in parameters.free and label not in pinned
    ]
    # A latent in an exponent, a scale or a taste's mean moves the effects of columns. Where it has
    # no parameter of its own there, its coefficient is taken to be known.
    predictors = [*(x for _, x in outcome.exponents), *outcome.tastes.means.values()]
    measurements = [
        _Measurement("", [(label or ONE, term.latents[0])], 0.0, True, set())
        for own in filter(None, [*predictors, outcome.log_scale])
        for label, term in zip(own.labels, own.index.terms, strict=True)
        if len(term.latents) == 1
    ]
    for (variables, alternatives), loadings in grouped.items():
        absorbed = {
            x.generic_name for x in direct if x.alternative == alternatives and not variables
        }
        # What varies between a person's answers, or with a column, can be told from the error.
        is_error_free = equation.is_panel or bool(variables)
        name = outcome.name if not variables else ""
        measurements.append(
            _Measurement(
                name,
                loadings,
                0.0 if is_error_free else error,
                has_scale or is_error_free,
                absorbed,
            )
        )
    return measurements


def _moments(
    structure: Structure,
    measurements: Sequence[_Measurement],
    errors: Mapping[tuple[str, str], str],
    values: Mapping[str, complex],
) -> _Complex:
    """Give the covariances of the measurements, and then their slopes in the causes.

    `errors` has the label of the correlation of each pair of measurements that has one.
    """
    names, size = structure.names, len(structure.names)
    observed = (t.name for x in structure.causes.values() for t in x.terms if not t.latents)
    offsets = (x.function for index in structure.causes.values() for x in index.offsets)
    causes = list(dict.fromkeys([*observed, *offsets]))
    # A latent is a vector of weights on the errors and then on the causes.
    own = dict(zip(names, np.eye(size, size + len(causes), dtype=complex), strict=True))
    for name, index in structure.causes.items():
        for slope, term in zip(structure.slopes(name, values), index.terms, strict=True):
            if not term.latents:
                own[name][size + causes.index(term.name)] = slope
        for offset in index.offsets:  # it counts as a cause whose coefficient is known
            own[name][size + causes.index(offset.function)] = structure.inverse_sd(name, values)
    latents = structure.solved(own, values)
    weights = np.array(
        [sum(values.get(x, 1.0) * latents[name] for x, name in p.loadings) for p in measurements]
    )
    # Only one order of a pair has a label, so this is one triangle of the correlation matrix.
    corr = np.array([[values.get(correlation_label(a, b), 0j) for b in names] for a in names])
    sds = np.array([values[p.error] if isinstance(p.error, str) else p.error for p in measurements])
    cov = weights[:, :size] @ (corr + corr.T + np.eye(size)) @ weights[:, :size].T + np.diag(sds**2)
    place = {p.name: k for k, p in enumerate(measurements)}
    for i, j, label in (
        (place[a], place[b], x) for (a, b), x in errors.items() if {a, b} <= set(place)
    ):
        cov[i, j] = cov[j, i] = cov[i, j] + values[label] * sds[i] * sds[j]
    unit = np.where([p.has_scale for p in measurements], 1.0, np.sqrt(np.diag(cov)))
    known = np.array([[x not in p.absorbed for x in causes] for p in measurements], dtype=bool)
    slopes = (weights[:, size:] / unit[:, None])[known.reshape(len(measurements), -1)]
    return np.concatenate(
        [(cov / np.outer(unit, unit))[np.tril_indices(len(measurements))], slopes]
    )


def _unidentified(
    moments: Callable[[Mapping[str, complex]], _Complex],
    labels: Sequence[str],
    parameters: ParameterSet,
) -> list[str]:
    """Find the free parameters, among some, that can move without changing any moment."""
    rng, values = np.random.default_rng(0), dict(parameters.fixed)
    for label in parameters.free:
        values |= dict.fromkeys(parameters.group[label], rng.uniform(0.1, 0.45))
    free = list(
        dict.fromkeys(
            parameters.group[x][0] for x in labels if x in values and x not in parameters.fixed
        )
    )
    if not free:
        return []
    moved = (values | dict.fromkeys(parameters.group[x], values[x] + _STEP * 1j) for x in free)
    jacobian = np.array([moments(x).imag / _STEP for x in moved])
    length = np.linalg.norm(jacobian, axis=1, keepdims=True)
    # Rows are parameters. The zeros give each a singular value, however few the moments are.
    padded = np.hstack(
        [jacobian / np.where(length > _SINGULAR, length, 1.0), np.zeros((len(free),) * 2)]
    )
    directions, sizes, _ = np.linalg.svd(padded, full_matrices=False)
    return [
        x
        for x, share in zip(free, directions[:, sizes < _SINGULAR] ** 2, strict=True)
        if share.sum() > 1e-8
    ]


def _with_one_effect_a_pool(name: str, index: Index) -> Index:
    """Keep the ordinary terms of an index, and the first random effect of each pool."""
    return with_terms(index, ordinary(index) + [x.columns[0] for x in Pools(name, index).all])


def check_moments(
    structure: Structure,
    outcomes: Sequence[OutcomeModel],
    correlated: CorrelatedErrors,
    parameters: ParameterSet,
) -> None:
    """Refuse latents whose parameters the moments do not identify, and say what would help.

    A model is passed unchecked if a path, or an outcome with one index, has a product of latents.
    """
    paths = [latents for own in structure.paths.values() for latents in own.values()]
    single = [x.index for x in outcomes if x.index.width == 1]
    if not structure.names or any(
        len(x) > 1 for x in [*paths, *(t.latents for x in single for t in x.terms)]
    ):
        return
    # A pool of random effects moves a latent as a cause does, so one of them stands for it.
    structure = structure.of(
        {k: _with_one_effect_a_pool(k, x) for k, x in structure.causes.items()}
    )
    measurements = [m for outcome in outcomes for m in _measurements(outcome, parameters)]
    names = structure.names
    measured = {m.name for m in measurements if m.error}
    structural = [x for own in structure.labels.values() for x in own]
    structural = [x for x in structural if not parameters.by_label[x].is_effect]
    structural += [correlation_label(a, b) for a in names for b in names]
    errors = {pair: x for pair, x in correlated.labels.items() if set(pair) <= measured}
    labels = [*structural, *errors.values(), *(x for p in measurements for x, _ in p.loadings)]
    labels += structure.sds.values()
    labels += [p.error for p in measurements if isinstance(p.error, str)]
    moments = partial(_moments, structure, measurements, errors)
    if not (unidentified := _unidentified(moments, labels, parameters)):
        return
    symptom = f"the data cannot tell {listing(unidentified, 6)} apart"
    # If the check fails even with the latents observed, the fault is in the structural equations.
    observed_latents = [_Measurement(name, [("", name)], 0.0, False, set()) for name in names]
    if failed := _unidentified(
        partial(_moments, structure, observed_latents, {}), structural, parameters
    ):
        raise IdentificationError(_rank_advice(structure, parameters, failed))
    if pairs := [x for x in unidentified if x in errors.values()]:
        raise IdentificationError(
            f"There are too few indicators for the correlated errors {listing(pairs)}: {symptom}. "
            "Take a pair out of correlate=, or add an indicator whose error is in no pair."
        )
    for m in measurements:
        if len(cross_loadings := [(x, name) for x, name in m.loadings if x in unidentified]) > 1:
            raise IdentificationError(
                f"The latents {listing([name for _, name in cross_loadings])} share their "
                f"indicators, and can be rotated into each other: {symptom}. Give each an "
                "indicator that measures it alone, or drop a loading, as with "
                f"fixed={{{show(cross_loadings[-1][0])}: 0}}."
            )
    latents = dict.fromkeys(
        x for label in unidentified for x in parameters.by_label[label].latents[:1]
    )
    latents |= dict.fromkeys(x for x, label in structure.sds.items() if label in unidentified)
    raise IdentificationError(
        f"The latent {listing(latents)} has too few indicators: {symptom}. Add some (three that "
        "measure it alone are enough), or tie or fix loadings with tied= or fixed=."
    )


def _rank_advice(structure: Structure, parameters: ParameterSet, unidentified: list[str]) -> str:
    """Word the error for a structural equation that fails the rank condition."""
    paths = [
        (x, name, own[x][0])
        for name, own in structure.paths.items()
        for x in own
        if x in unidentified
    ]
    _, effect, cause = paths[0]
    remedy = f"Give {show(cause)} an observed cause that {show(effect)} does not have"
    if pairs := [x for x in unidentified if parameters.by_label[x].role == "correlation"]:
        remedy += ", or make their errors independent with correlated=False or "
        remedy += f"fixed={{{show(pairs[0])}: 0}}"
    return (
        f"The equation of {show(effect)} fails the rank condition: the data cannot tell "
        f"{listing(unidentified, 6)} apart. {remedy}, or take {show(cause)} out of its causes."
    )
