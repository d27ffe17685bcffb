"""Refuse a system of latents that its means and covariances do not identify.

Each outcome gives some probes: combinations of the latents whose slopes in the causes, and whose
covariances with each other, the data can tell. The parameters are identified if those moments have
a Jacobian of full rank at arbitrary values. Where it is in doubt, more is taken to be known, so
that no sound model is refused. The shape of a distribution, such as its skew, does not count.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hcm_pymc.errors import IdentificationError, listing, show
from hcm_pymc.core.structure.correlated_errors import CorrelatedErrors
from hcm_pymc.core.structure.latents import Structure, correlation_label
from hcm_pymc.core.outcomes.index import OutcomeModel
from hcm_pymc.core.parameters.parameter_set import Parameters
from hcm_pymc.spec.outcomes import Continuous, Count, Score

_STEP, _SINGULAR = 1e-30, 1e-9  # the step is imaginary, so nothing cancels


class _Probe(NamedTuple):
    """A sum of latents times loadings, plus an error.

    Attributes
    ----------
    loadings : list of (label, latent)
    error : str or float
        The label of its error's sd, or that sd.
    has_scale : bool
        If not, only its slopes and covariances in its own sds are known.
    absorbed : set
        The causes that also enter its outcome directly, so that their slopes say nothing.
    """

    name: str
    loadings: list[tuple[str, str]]
    error: str | float
    has_scale: bool
    absorbed: set[str]


def _probes(outcome: OutcomeModel, parameters: Parameters) -> list[_Probe]:
    equation, terms, spec = outcome.equation, outcome.index.terms, outcome.spec
    own = [
        x
        for x in parameters.labels
        if x.startswith(
            tuple(f"{outcome.name}_{kind}" for kind in ("coef[", "cut[", "gap[Intercept@"))
        )
    ]
    pinned = [x for x in own if parameters.fixed.get(x) or len(parameters.group[x]) > 1]
    has_scale = isinstance(spec, Continuous | Count) or any(
        not parameters.by_label[x].latents for x in pinned
    )
    error = f"{outcome.name}_sd" if isinstance(spec, Continuous) else 1.0
    error = 0.0 if isinstance(spec, Score) else error
    if getattr(spec, "family", "") == "negative-binomial":
        error = f"{outcome.name}_dispersion"
    grouped: dict[tuple[frozenset[str], str], list[tuple[str, str]]] = {}
    for c, (k, latents) in enumerate(outcome.index.columns):
        if len(latents) == 1:
            place = (
                str(outcome.index.enters[:, c])
                if terms[k].of_alternative
                else terms[k].name.partition("@")[2]
            )
            grouped.setdefault((terms[k].variables, place), []).append(
                (outcome.coefficients[k], latents[0])
            )
    direct = [
        x.name
        for x, label in zip(terms, outcome.coefficients, strict=True)
        if label in parameters.free and label not in pinned
    ]
    probes = []
    for (variables, place), loadings in grouped.items():
        absorbed = {
            x.partition("@")[0] for x in direct if x.partition("@")[2] == place and not variables
        }
        # What varies between a person's answers, or with a column, can be told from the error.
        apart = equation.is_panel or bool(variables)
        name = outcome.name if not variables else ""
        probes.append(_Probe(name, loadings, 0.0 if apart else error, has_scale or apart, absorbed))
    return probes


def _moments(
    structure: Structure,
    probes: Sequence[_Probe],
    errors: Mapping[Any, str],
    values: Mapping[str, Any],
) -> Any:
    names, size = structure.names, len(structure.names)
    causes = list(
        dict.fromkeys(t.name for x in structure.causes.values() for t in x.terms if not t.latents)
    )
    # A latent is a vector of weights on the errors and then on the causes.
    own = dict(zip(names, np.eye(size, size + len(causes), dtype=complex), strict=True))
    for name, index in structure.causes.items():
        for label, term in zip(structure.labels[name], index.terms, strict=True):
            if not term.latents:
                own[name][size + causes.index(term.name)] = values[label]
    latents = structure.solved(own, values)
    weights = np.array(
        [sum(values.get(x, 1.0) * latents[name] for x, name in p.loadings) for p in probes]
    )
    corr = np.array([[values.get(correlation_label(a, b), 0j) for b in names] for a in names])
    sds = np.array([values[p.error] if isinstance(p.error, str) else p.error for p in probes])
    cov = weights[:, :size] @ (corr + corr.T + np.eye(size)) @ weights[:, :size].T + np.diag(sds**2)
    place = {p.name: k for k, p in enumerate(probes)}
    for i, j, label in (
        (place[a], place[b], x) for (a, b), x in errors.items() if {a, b} <= set(place)
    ):
        cov[i, j] = cov[j, i] = cov[i, j] + values[label] * sds[i] * sds[j]
    unit = np.where([p.has_scale for p in probes], 1.0, np.sqrt(np.diag(cov)))
    known = np.array([[x not in p.absorbed for x in causes] for p in probes], dtype=bool)
    slopes = (weights[:, size:] / unit[:, None])[known.reshape(len(probes), -1)]
    return np.concatenate([(cov / np.outer(unit, unit))[np.tril_indices(len(probes))], slopes])


def _loose(moments: Callable[..., Any], labels: Sequence[str], parameters: Parameters) -> list[str]:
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
    padded = np.hstack(
        [jacobian / np.where(length > _SINGULAR, length, 1.0), np.zeros((len(free),) * 2)]
    )
    directions, sizes, _ = np.linalg.svd(padded, full_matrices=False)
    return [
        x
        for x, share in zip(free, directions[:, sizes < _SINGULAR] ** 2, strict=True)
        if share.sum() > 1e-8
    ]


def check_moments(
    structure: Structure,
    outcomes: Sequence[OutcomeModel],
    correlated: CorrelatedErrors,
    parameters: Parameters,
) -> None:
    """Check a model whose latents are linear in each other, and are measured linearly."""
    paths = [latents for own in structure.paths.values() for latents in own.values()]
    single = [x.index for x in outcomes if x.index.width == 1]
    if not structure.names or any(
        len(x) > 1 for x in [*paths, *(t.latents for x in single for t in x.terms)]
    ):
        return
    probes = [probe for outcome in outcomes for probe in _probes(outcome, parameters)]
    names, measured = structure.names, {probe.name for probe in probes if probe.error}
    structural = [x for own in structure.labels.values() for x in own]
    structural += [correlation_label(a, b) for a in names for b in names]
    errors = {pair: x for pair, x in correlated.labels.items() if set(pair) <= measured}
    labels = [*structural, *errors.values(), *(x for p in probes for x, _ in p.loadings)]
    labels += [p.error for p in probes if isinstance(p.error, str)]
    if not (loose := _loose(partial(_moments, structure, probes, errors), labels, parameters)):
        return
    told = f"the data cannot tell {listing(loose, 6)} apart"
    seen = [_Probe(name, [("", name)], 0.0, False, set()) for name in names]
    if failed := _loose(partial(_moments, structure, seen, {}), structural, parameters):
        raise IdentificationError(_rank_advice(structure, parameters, failed))
    if pairs := [x for x in loose if x in errors.values()]:
        raise IdentificationError(
            f"There are too few indicators for the correlated errors {listing(pairs)}: {told}. "
            "Take a pair out of correlate=, or add an indicator whose error is in no pair."
        )
    for probe in probes:
        if len(mixed := [(x, name) for x, name in probe.loadings if x in loose]) > 1:
            raise IdentificationError(
                f"The latents {listing([name for _, name in mixed])} share their indicators, and "
                f"can be rotated into each other: {told}. Give each an indicator that measures it "
                f"alone, or drop a loading, as with fixed={{{show(mixed[-1][0])}: 0}}."
            )
    latents = dict.fromkeys(x for label in loose for x in parameters.by_label[label].latents[:1])
    raise IdentificationError(
        f"The latent {listing(latents)} has too few indicators: {told}. Add some (three that "
        "measure it alone are enough), or tie or fix loadings with tied= or fixed=."
    )


def _rank_advice(structure: Structure, parameters: Parameters, loose: list[str]) -> str:
    paths = [
        (x, name, own[x][0]) for name, own in structure.paths.items() for x in own if x in loose
    ]
    _, effect, cause = paths[0]
    remedy = f"Give {show(cause)} an observed cause that {show(effect)} does not have"
    if pairs := [x for x in loose if parameters.by_label[x].role == "correlation"]:
        remedy += ", or make their errors independent with correlated=False or "
        remedy += f"fixed={{{show(pairs[0])}: 0}}"
    return (
        f"The equation of {show(effect)} fails the rank condition: the data cannot tell "
        f"{listing(loose, 6)} apart. {remedy}, or take {show(cause)} out of its causes."
    )
