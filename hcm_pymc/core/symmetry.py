"""The sign of a latent is arbitrary, unless priors, fixed values or ties settle it.

No bound fixes it, since a search can stall on one. Results are reflected afterwards.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.parameters import priors
from hcm_pymc.core.parameters.blocks import Parameter
from hcm_pymc.core.model import Graph
from hcm_pymc.reach import components
from hcm_pymc.spec.outcomes import Score


class Reflection(NamedTuple):
    """The sign changes that reflect a latent, together with any latents tied to it."""

    signs: Array
    loadings: Ints  # the positions of the latent's own loadings, first indicator first
    is_symmetry: bool


def _parities(p: Parameter, latents: Collection[str]) -> list[bool]:
    """Tell, for each product of latents that a parameter multiplies, whether it changes sign."""
    return [
        sum(x in latents for x in product) % 2 == 1 for product in (p.latents, *p.other_latents)
    ]


def _linked(graph: Graph) -> list[list[str]]:
    """Group the latents that share a coefficient."""
    parameters, partners = graph.parameters, {name: [name] for name in graph.design.latents}
    for p in parameters:
        tied = (parameters.by_label[label] for label in parameters.group[p.label])
        names = [x[0] for q in tied for x in (q.latents, *q.other_latents) if len(x) == 1]
        for name in (name for name in names if name in partners):
            partners[name] += [other for other in names if other in partners]
    return components(partners)


def reflections(graph: Graph, use_priors: bool) -> list[Reflection]:
    """List the reflections of a model."""
    parameters, found = graph.parameters, []
    scored = {x.index.latents[0] for x in graph.outcomes if isinstance(x.spec, Score)}
    for together in (group for group in _linked(graph) if scored.isdisjoint(group)):
        odd = {p.label for p in parameters if any(_parities(p, together))}
        is_symmetry = all(
            not parameters.fixed.get(label)
            and odd.issuperset(parameters.group[label])
            and all(_parities(parameters.by_label[label], together))
            and not (
                use_priors
                and label in parameters.priors
                and not priors.is_symmetric(parameters.priors[label])
            )
            for label in odd
        )
        own = [p for p in parameters if p.role == "loading" and p.latents == (together[0],)]
        loadings = np.array([parameters.position[p.label] for p in own if p.label in odd], int)
        signs = np.array([-1.0 if label in odd else 1.0 for label in parameters.labels])
        found.append(Reflection(signs, loadings, is_symmetry))
    return found


def lone_reflections(graph: Graph) -> list[Array]:
    """Give the signs that reflect one of some linked latents, and leave what they share."""
    parameters = graph.parameters

    def is_odd(label: str, name: str) -> bool:
        return all(all(_parities(parameters.by_label[x], [name])) for x in parameters.group[label])

    names = [name for group in _linked(graph) if len(group) > 1 for name in group]
    return [
        np.array([-1.0 if is_odd(x, name) else 1.0 for x in parameters.labels]) for name in names
    ]


def orient(graph: Graph, point: Array, use_priors: bool) -> Array:
    """Reflect each latent that may be, so that its first indicator loads positively."""
    for signs, loadings, is_symmetry in reflections(graph, use_priors):
        if is_symmetry and next((x for x in point[loadings] if x), 0) < 0:
            point = point * signs
    return with_positive_sds(graph, point)


def with_positive_sds(graph: Graph, draws: Array) -> Array:
    """Reflect the error of each taste whose sd is negative."""
    for label in graph.parameters.signless:
        signs = np.array([-1.0 if label in p.latents else 1.0 for p in graph.parameters])
        draws = np.where(draws[..., [graph.parameters.position[label]]] < 0, draws * signs, draws)
    return draws


def align(graph: Graph, draws: Array, point: Array) -> Array:
    """Reflect each draw to the side of a point, and relabel its classes after the point's.

    All loadings have a say. By the first alone, a weak one would split every other in two modes.
    """
    scales = np.array([p.scale for p in graph.parameters])
    for signs, loadings, is_symmetry in reflections(graph, use_priors=True):
        if is_symmetry:
            agreement = draws[..., loadings] @ (point / scales**2)[loadings]
            draws = np.where(agreement[..., None] < 0, draws * signs, draws)
    return graph.aligned(draws, point)
