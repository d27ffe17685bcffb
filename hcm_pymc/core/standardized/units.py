"""Measure each latent in the sd of its error.

A coefficient is multiplied by the sd of each latent in its term, and divided by that of the latent
that it explains. A term cannot change its unit if it has no coefficient, as an offset, or if its
coefficient also multiplies something else.
"""

import math
from collections.abc import Iterator, Mapping

from hcm_pymc.arrays import Array
from hcm_pymc.core.offset_symmetry import equations_in
from hcm_pymc.core.parameters.pool_blocks import Pooled
from hcm_pymc.core.standardized.rewriting import Rewriting


def change_units(state: Rewriting, sds: Mapping[str, Array]) -> None:
    """Divide the latents in `sds` by those (points,) sds. The others have an sd of 1."""
    core, of_pools = state.core, dict[str, Array | float]()
    explains = {label: name for name, own in core.structure.labels.items() for label in own}
    for p in core.parameters:
        if not (p.role in ("loading", "log scale") or p.is_effect or p.label in explains):
            continue
        # The latent that a coefficient explains is the first of its `latents`.
        products = (p.latents[p.label in explains :], *p.other_latents)
        scaled, *others = {tuple(sorted(x for x in own if x in sds)) for own in products}
        if others:
            state.unscaled.append(p.label)
            continue
        factor = math.prod(sds[x] for x in scaled) / sds.get(explains.get(p.label, ""), 1.0)
        state.multiply(p.label, factor)
        of_pools |= dict.fromkeys(p.sds if isinstance(p, Pooled) else (), factor)
    for label, factor in of_pools.items():
        state.multiply(label, factor)
    for label in core.structure.sds.values():
        state.new[label] = state.new[label] / state.new[label]
    _change_exponents(state, sds)
    state.unscaled += _without_coefficients(state, sds)


def _change_exponents(state: Rewriting, sds: Mapping[str, Array]) -> None:
    """Change the parameters that multiply one latent in exponents, and are used nowhere else."""
    equations, uses = equations_in(state.core.design), dict[str, set[tuple[str, ...]]]()
    indices = [*state.core.design.latents.values(), *(y for x in equations for y in x.indices)]
    for index in indices:
        for label in (y for x in (*index.offsets, *index.varying) for y in x.function.labels):
            uses.setdefault(label, set()).add(())
        for exponent in index.exponents:
            for own, term in zip(exponent.labels, exponent.index.terms, strict=True):
                if own:
                    uses.setdefault(own, set()).add(tuple(x for x in term.latents if x in sds))
    for label, (scaled, *others) in uses.items():
        if others or (scaled and label not in state.new):
            state.unscaled.append(label)
        elif scaled:
            state.multiply(label, math.prod(sds[x] for x in scaled))


def _without_coefficients(state: Rewriting, sds: Mapping[str, Array]) -> Iterator[str]:
    """Name the offsets, the summands of exponents and the scores that would have to change."""
    core = state.core
    for name, index in core.design.latents.items():
        if index.has_offsets and (name in sds or not sds.keys().isdisjoint(index.latents)):
            yield f"the offset of {name}"
    for equation in equations_in(core.design):
        terms = [x for index in equation.indices for x in index.terms if x.is_offset]
        for _, index, labels in equation.index.exponents:
            terms += [x for x, label in zip(index.terms, labels, strict=True) if not label]
        for term in terms:
            if any(x in sds for own in term.products for x in own):
                yield f"{term.name} of {equation.name}"
    for outcome in (x for x in core.outcomes if x.constants):
        yield from (f"{x} of {outcome.name}" for x in outcome.index.latents if x in sds)
