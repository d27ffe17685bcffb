"""Choose the sign of each latent, which the likelihood leaves open.

To reflect a latent is to replace it by its negative, and so to change the sign of its loadings, its
causes' coefficients, its skew and its correlations. That is a symmetry of the model unless priors,
fixed values (such as a marker's), bounds, ties or the analyst's own functions prevent it, as
``np.exp(thrift)`` does. The error of a random coefficient is reflected alike.

No bound fixes a sign, since a search can stall on one. The search and the samplers work without
constraint, and their results are reflected afterwards with these functions.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.offset_symmetry import equations_in, negating_labels
from hcm_pymc.core.parameters import priors
from hcm_pymc.core.parameters.blocks import Parameter
from hcm_pymc.reach import components


class Reflection(NamedTuple):
    """The sign changes that reflect a latent, together with any latents tied to it.

    Attributes
    ----------
    signs : (parameters,) float
        -1 for each parameter that changes sign, and 1 for the others.
    loadings : (loadings,) int
        The positions of the latent's own loadings, in the order of the indicators.
    is_symmetry : bool
        Whether the fixed values, the ties and any priors that count are all left as they were.
    """

    signs: Array
    loadings: Ints
    is_symmetry: bool


def _sign_changes(p: Parameter, latents: Collection[str]) -> list[bool]:
    """Tell, for each product of latents that a parameter multiplies, whether it changes sign."""
    return [
        sum(x in latents for x in product) % 2 == 1 for product in (p.latents, *p.other_latents)
    ]


def _linked_latents(core: ModelCore) -> list[list[str]]:
    """Group the latents that share a coefficient or have tied ones, and so reflect together."""
    parameters, partners = core.parameters, {name: [name] for name in core.design.latents}
    multiplied = {p.label: [p.latents, *p.other_latents] for p in parameters}
    for _, index, labels in (x for own in equations_in(core.design) for x in own.index.exponents):
        for label, term in zip(labels, index.terms, strict=True):
            multiplied.get(label or "", []).append(term.latents)
    for group in parameters.group.values():
        names = [x[0] for label in group for x in multiplied[label] if len(x) == 1]
        for name in (name for name in names if name in partners):
            partners[name] += [other for other in names if other in partners]
    return components(partners)


def reflections(core: ModelCore, use_priors: bool) -> list[Reflection]:
    """List the reflection of each group of linked latents.

    With `use_priors`, a prior that is not symmetric about 0 breaks the symmetry.
    """
    parameters, found = core.parameters, []
    # A latent that an outcome measures without error has the sign of that outcome.
    measured_exactly = {x.index.latents[0] for x in core.outcomes if x.error_scale.sd == 0}
    for together in (
        group for group in _linked_latents(core) if measured_exactly.isdisjoint(group)
    ):
        flipped = {p.label for p in parameters if any(_sign_changes(p, together))}
        in_offsets = negating_labels(core, together, use_priors)
        is_symmetry = in_offsets is not None and all(
            all(_sign_changes(parameters.by_label[label], together))
            and not (
                (use_priors or parameters.by_label[label].is_effect)
                and label in parameters.priors
                and not priors.is_symmetric(parameters.priors[label], flipped)
            )
            for label in flipped
        )
        flipped |= in_offsets or set()
        is_symmetry &= all(
            not parameters.fixed.get(label) and flipped.issuperset(parameters.group[label])
            for label in flipped
        )
        own = [p for p in parameters if p.role == "loading" and p.latents == (together[0],)]
        loadings = np.array([parameters.position[p.label] for p in own if p.label in flipped], int)
        signs = np.array([-1.0 if label in flipped else 1.0 for label in parameters.labels])
        found.append(Reflection(signs, loadings, is_symmetry and parameters.keeps_bounds(signs)))
    return found


def marked_sds(core: ModelCore, reflection: Reflection) -> list[str]:
    """Give the labels of the free sds of the latents whose markers a reflection would negate."""
    parameters, sds = core.parameters, core.structure.sds
    negated = {x for x, sign in zip(parameters.labels, reflection.signs, strict=True) if sign < 0}
    marked = (sds[name] for name, label in core.markers.labels.items() if label in negated)
    return [label for label in marked if label in parameters.free]


def lone_reflections(core: ModelCore) -> list[Array]:
    """Give the signs that reflect each linked latent alone, and keep the parameters it shares.

    These are not symmetries, but they lead to other modes, which the search tries.
    """
    parameters = core.parameters

    def flips(label: str, name: str) -> bool:
        return all(
            all(_sign_changes(parameters.by_label[x], [name])) for x in parameters.group[label]
        )

    names = [name for group in _linked_latents(core) if len(group) > 1 for name in group]
    return [
        np.array([-1.0 if flips(x, name) else 1.0 for x in parameters.labels]) for name in names
    ]


def orient(core: ModelCore, point: Array, use_priors: bool) -> Array:
    """Reflect a point so that sds and first loadings are positive, as far as symmetry allows."""
    for signs, loadings, is_symmetry in reflections(core, use_priors):
        if is_symmetry and next((x for x in point[loadings] if x), 0) < 0:
            point = point * signs
    return with_positive_sds(core, point)


def with_positive_sds(core: ModelCore, draws: Array) -> Array:
    """Reflect the error of each random coefficient with a negative sd, in each draw."""
    for label in core.parameters.signless:
        signs = np.array([-1.0 if label in p.latents else 1.0 for p in core.parameters])
        draws = np.where(draws[..., [core.parameters.position[label]]] < 0, draws * signs, draws)
    return draws


def align(core: ModelCore, draws: Array, point: Array) -> Array:
    """Reflect each of (..., parameters) draws to the side of a point, and match their classes.

    The side is the sign of the inner product of all a latent's loadings with those of the point. If
    the first loading decided alone, a weak one would split every other into two modes.
    """
    scales = np.array([p.scale for p in core.parameters])
    for signs, loadings, is_symmetry in reflections(core, use_priors=True):
        if is_symmetry:
            agreement = draws[..., loadings] @ (point / scales**2)[loadings]
            draws = np.where(agreement[..., None] < 0, draws * signs, draws)
    return core.aligned(draws, point)
