"""The sign of a latent is arbitrary, unless priors, fixed values or ties settle it.

No bound fixes it, since a search can stall on one. Results are reflected afterwards.
"""

from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.graph import priors
from hcm_pymc.graph.graph import Graph


class Reflection(NamedTuple):
    """The sign changes that reflect a latent, together with any latents tied to it."""

    signs: Array
    loadings: Ints  # the positions of the latent's own loadings, first indicator first
    is_symmetry: bool


def reflections(graph: Graph, use_priors: bool) -> list[Reflection]:
    """List the reflections of a model."""
    parameters, found, done = graph.parameters, [], set()
    for name in graph.design.latents:
        if name in done:
            continue
        together = {name}
        for _ in graph.design.latents:
            for p in (p for p in parameters if len(p.latents) == 1 and p.latents[0] in together):
                partners = (parameters.by_label[x].latents for x in parameters.group[p.label])
                together |= {latents[0] for latents in partners if len(latents) == 1}
        done |= together
        odd = {p.label for p in parameters if len(together.intersection(p.latents)) % 2}
        is_symmetry = all(
            not parameters.fixed.get(label)
            and odd.issuperset(parameters.group[label])
            and not (
                use_priors
                and label in parameters.priors
                and not priors.is_symmetric(parameters.priors[label])
            )
            for label in odd
        )
        own = [p for p in parameters if p.role == "loading" and p.latents == (name,)]
        loadings = np.array([parameters.position[p.label] for p in own if p.label in odd])
        signs = np.array([-1.0 if label in odd else 1.0 for label in parameters.labels])
        found.append(Reflection(signs, loadings, is_symmetry))
    return found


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
    """Reflect each draw to the side of a point.

    All loadings have a say. By the first alone, a weak one would split every other in two modes.
    """
    scales = np.array([p.scale for p in graph.parameters])
    for signs, loadings, is_symmetry in reflections(graph, use_priors=True):
        if is_symmetry:
            agreement = draws[..., loadings] @ (point / scales**2)[loadings]
            draws = np.where(agreement[..., None] < 0, draws * signs, draws)
    return draws
