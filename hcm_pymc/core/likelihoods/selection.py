"""The likelihoods, and the choice among them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hcm_pymc.design.design import Design
from hcm_pymc.errors import SpecificationError, check_option, show
from hcm_pymc.core.structure.correlated_errors import CorrelatedErrors
from hcm_pymc.core.likelihoods.base import Likelihood
from hcm_pymc.core.likelihoods.expansion import Expansion
from hcm_pymc.core.likelihoods.gaussian.likelihood import FullLikelihood, PairwiseLikelihood
from hcm_pymc.core.likelihoods.class_sum import Mixing
from hcm_pymc.core.likelihoods.quadrature.likelihood import QuadratureLikelihood
from hcm_pymc.core.likelihoods.gaussian.batching import panel_seconds
from hcm_pymc.core.likelihoods.gaussian.ties import TiedLikelihood
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.core.outcomes.index import OutcomeModel
from hcm_pymc.core.parameters.parameter_set import Parameters
from hcm_pymc.kernels.mvncd import methods
from hcm_pymc.spec.model import ModelSpec

# What a rule usually comes to, by dimensions, and the seconds that a node takes without pieces.
_USUAL_NODES, _USUAL_POINTS, _SECONDS_A_NODE = {1: 32, 2: 768, 3: 10_000}, 512, 4e-9


def choose(
    design: Design,
    outcomes: Sequence[OutcomeModel],
    parameters: Parameters,
    spec: ModelSpec,
    mixing: Mixing | None = None,
) -> Likelihood:
    """Make the likelihood with the latents integrated out. For "augmented" that is quadrature."""
    options = spec.options
    check_option("mvncd", options.mvncd, methods.NAMES)
    normal = Expansion(design, outcomes, parameters, spec, "nodes" if mixing else "full", mixing)
    obstacle, asked = _obstacle(normal), options.likelihood
    has_rule = options.grid_nodes or options.sobol_points
    only = needing_full(outcomes, normal.correlated)
    if only and obstacle:
        raise SpecificationError(
            f'{only}, which needs normal errors (as of kernel="probit") and indices that are '
            f"linear in the latents. But {obstacle}. Change one of the two."
        )
    if only and (has_rule or asked in ("quadrature", "augmented")):
        raise SpecificationError(
            f"There is no quadrature and no sampling of latents where {only}. Use likelihood="
            '"full" or "pairwise".'
        )
    if obstacle and (asked == "pairwise" or (asked == "full" and normal.size)):
        raise SpecificationError(
            f"likelihood={show(asked)} needs normal errors and indices that are linear in the "
            f'latents, but {obstacle}. Use likelihood="auto", which takes any model.'
        )
    if any(len(x.open_ties) for x in outcomes):

        def make(other: Design, name: str) -> Likelihood:
            own = [outcome_model(equation) for equation in other.equations.values()]
            return choose(
                other, own, parameters, replace(spec, options=replace(options, likelihood=name))
            )

        are_linked = bool(normal.size or normal.correlated.groups)
        return TiedLikelihood(
            design, outcomes, "pairwise" if asked == "pairwise" else "full", are_linked, make
        )
    if asked == "pairwise":
        return PairwiseLikelihood(normal, options.mvncd)
    if has_rule and not normal.size:
        raise SpecificationError(
            "grid_nodes= and sobol_points= set a rule of quadrature, but the model has no latent "
            "and no random taste to integrate. Leave them out."
        )
    is_open = asked == "auto" and not has_rule
    if not obstacle and (
        only or asked == "full" or (is_open and _prefers_full(normal, options.mvncd))
    ):
        return FullLikelihood(normal, options.mvncd)
    name = asked if asked != "auto" else "quadrature" if normal.size else "full"
    nodes = normal if mixing else Expansion(design, outcomes, parameters, spec, "nodes")
    return QuadratureLikelihood(nodes, options, name)


def needing_full(outcomes: Sequence[OutcomeModel], correlated: CorrelatedErrors) -> str:
    """Say why quadrature cannot take a model; nothing if it can."""
    reasons = [f"{show(x.name)} {x.needs_full}" for x in outcomes if x.needs_full]
    reasons += [
        f"{show(x.equation.stem or x.name)} is a probit ranking with ties"
        for x in outcomes
        if len(x.open_ties)
    ]
    reasons += [f"{show(name)} correlates with a latent" for name in correlated.endogenous]
    return next(iter(reasons), "")


def _obstacle(expansion: Expansion) -> str | None:
    """Say why the answers are not jointly normal, if they are not."""
    if expansion.mixing:
        return "the answers are a mixture over classes"
    for outcome in expansion.outcomes:
        if not outcome.is_normal:
            return f"{show(outcome.name)} is a logit or a count, or has too many distinct scales"
    return "a coefficient is lognormal or a product of latents" if len(expansion.powers) else None


def _prefers_full(expansion: Expansion, mvncd: str) -> bool:
    """Tell whether one probability a person is exact, or asked for, or quicker than quadrature."""
    persons, size = len(expansion.design.weights), expansion.size
    dimensions, squares = np.zeros((2, persons)) + len(expansion.tilts)
    node, on_grid = persons * size * _SECONDS_A_NODE, size < 3 or size == expansion.located == 3
    for outcome in (x for x in expansion.outcomes if expansion.coordinates_of(x)):
        rows = outcome.rows(expansion.position)
        sizes = np.bincount(rows.observation, minlength=len(outcome.equation.person))
        if not rows.seen:
            dimensions += np.bincount(outcome.equation.person, sizes, persons)
            squares += np.bincount(outcome.equation.person, sizes**2, persons)
        is_tabulated = on_grid and expansion.coordinates_of(outcome) == 1
        if outcome.index.width > 1 or not is_tabulated:
            node += methods.seconds_per_problem(mvncd, sizes).sum()
    if mvncd != "auto" or methods.is_exact(mvncd, dimensions).all():
        return True
    nodes = _USUAL_NODES[size] if on_grid else _USUAL_POINTS
    seconds = np.minimum(
        methods.seconds_per_problem(mvncd, dimensions), panel_seconds(dimensions, squares, size)
    )
    return bool(seconds.sum() < nodes * node)
