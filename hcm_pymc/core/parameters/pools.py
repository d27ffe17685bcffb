"""The parameters of partial pooling: the random effects of groups and splines, and their sds.

A pool is the effects that have one sd: those of one term in all levels of a group, or the
coefficients of one penalised spline. Each effect is the coefficient of an ordinary column of a
design matrix, so a likelihood needs to know nothing of pools. For the outcome or latent ``y``:

=====================================================  ===========================================
``y_group_sd[cost | region]``                          the sd of a pool
``y_group_corr[Intercept | region, cost | region]``    the correlation of two effects of one level
``y_group_effect[cost | region[west]]``                an effect
``y_spline_sd[s(age)]``, ``y_spline_effect[s(age)[1]]``  the same for a spline
=====================================================  ===========================================

The effects are not centred: those of a level are the Cholesky factor of their covariance times
their entries of the unconstrained vector, which are independent standard normals.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.core.parameters.blocks import Block, Parameter
from hcm_pymc.core.parameters.coefficients import (
    coefficient_labels,
    column_moments,
    ordinary,
    pool_kind,
)
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.parameters.pool_blocks import (
    Covariance,
    Effects,
    PoolCorrelations,
    Pooled,
    PoolSds,
)
from hcm_pymc.design.equation import Index
from hcm_pymc.design.formulas.terms import Term
from hcm_pymc.errors import SpecificationError, listing, show
from hcm_pymc.spec.model import Options
from hcm_pymc.spec.prior import Prior


class Pool(NamedTuple):
    """The random effects of an index that have one sd.

    Attributes
    ----------
    kind : {"group", "spline"}
    group : str
        The name of its group; empty for a spline.
    name : str
        Such as "cost | region" or "s(age)". It has an alternative, as in "Intercept@car | zone",
        only where that tells it from another pool.
    sd : str
        The label of its sd.
    term : Term
        The term that its effects vary.
    columns : list of int
        The positions of its effects among the terms of the index.
    """

    kind: str
    group: str
    name: str
    sd: str
    term: Term
    columns: list[int]


class Vector(NamedTuple):
    """The effects of one level that correlate with each other, or one that correlates with none.

    Attributes
    ----------
    columns : list of int
        Their positions among the terms of the index.
    covariance : Covariance
        The labels of their sds and correlations.
    """

    columns: list[int]
    covariance: Covariance


class Pools:
    """The random effects in the `index` of the outcome or latent called `name`.

    `latents` names those whose reflection changes the sign of the whole index.

    Attributes
    ----------
    all : list of Pool
    """

    def __init__(self, name: str, index: Index, latents: tuple[str, ...] = ()) -> None:
        self.name, self.index, self._latents = name, index, latents
        columns: dict[tuple[str, str], list[int]] = {}
        for k, term in enumerate(index.terms):
            if term.effect:
                columns.setdefault((term.pooled.name, term.effect.group), []).append(k)
        firsts = [(index.terms[own[0]], group, own) for (_, group), own in columns.items()]
        counts = Counter((term.pooled.generic_name, group) for term, group, _ in firsts)
        self.all = []
        for term, group, own in firsts:
            pooled, kind = term.pooled, pool_kind(term)
            is_only = counts[pooled.generic_name, group] == 1
            coord = _with_group(pooled.generic_name if is_only else pooled.name, group)
            self.all.append(Pool(kind, group, coord, f"{name}_{kind}_sd[{coord}]", pooled, own))

    @cached_property
    def vectors(self) -> list[Vector]:
        """The effects, in sets that are independent of each other."""
        members: dict[Hashable, dict[int, int]] = {}  # the column of each pool, by its number
        for number, pool in enumerate(self.all):
            for k in pool.columns:
                effect = self.index.terms[k].effect
                key = (effect.correlated, effect.level) if effect and effect.correlated else k
                members.setdefault(key, {})[number] = k
        covariances = {x: self._covariance(x) for x in {tuple(own) for own in members.values()}}
        return [Vector(list(own.values()), covariances[tuple(own)]) for own in members.values()]

    def _covariance(self, numbers: Sequence[int]) -> Covariance:
        pools = [self.all[k] for k in numbers]
        names, sds = tuple(x.name for x in pools), tuple(x.sd for x in pools)
        return Covariance(f"{self.name}_group_corr", names, sds)

    @property
    def covariances(self) -> list[Covariance]:
        """The distinct covariances of `vectors`."""
        return list(dict.fromkeys(x.covariance for x in self.vectors))

    def blocks(
        self, unit: float = 1.0, sizes_of: Callable[[Index], Array] | None = None
    ) -> list[Block]:
        """Make the sds, the correlations and the effects: those of groups, and then of splines.

        `unit` is the typical size of the index. `sizes_of` gives that of each column of an index
        of the same shape, by default its sd. An sd gets the prior that ``random=`` gives it.
        """
        if not self.all:
            return []
        sizes, blocks = self._sizes(sizes_of or (lambda x: column_moments(x)[1])), list[Block]()
        labels, normal = coefficient_labels(self.name, self.index), Prior("Normal", mu=0, sigma=1)
        for kind in dict.fromkeys(sorted(x.kind for x in self.all)):
            own = [x for x in self.all if x.kind == kind]
            units = [unit / sizes[x.sd] for x in own]
            names = [(x.name, _with_group(x.term.name, x.group)) for x in own]
            blocks.append(PoolSds(f"{self.name}_{kind}_sd", f"{kind} sd", names, units))
            correlated = [x for x in self.covariances if len(x.sds) > 1 and kind == "group"]
            if correlated:
                blocks.append(PoolCorrelations(correlated, {x.sd: x.term.latents for x in own}))
            effects: dict[int, Parameter] = {}
            for pool in own:
                for k in pool.columns:
                    effects[k] = Pooled(
                        labels[k],
                        f"{kind} effect",
                        normal,
                        f"{{}} in units of {pool.sd}",
                        latents=self._latents + pool.term.latents,
                        other_latents=tuple(pool.term.products[1:]),
                        is_effect=True,
                        sds=(pool.sd,),
                    )
            vectors = {
                labels[k]: ([labels[c] for c in x.columns], x.covariance)
                for x in self.vectors
                for k in x.columns
            }
            coords = [self.index.terms[k].name for k in effects]
            blocks.append(
                Effects(f"{self.name}_{kind}_effect", coords, list(effects.values()), vectors)
            )
        return blocks

    def _sizes(self, sizes_of: Callable[[Index], Array]) -> dict[str, float]:
        """Give the typical size of what each pool's effects multiply, by the label of its sd."""
        matrix, sums = self.index.matrix.tocsc(), []
        for pool in self.all:
            own = matrix[:, pool.columns]
            sums.append(own.sum(axis=1) if pool.group else np.sqrt(own.power(2).sum(axis=1)))
        terms = tuple(
            Term(x.sd, x.term.latents, of_alternative=x.term.of_alternative) for x in self.all
        )
        varying = sizes_of(Index(terms, sparse.csr_array(np.column_stack(sums)), self.index.width))
        sizes = {}
        for pool, column, size in zip(self.all, sums, varying, strict=True):
            if not pool.group:  # a spline's columns are centred already
                size = np.sqrt(np.sum(column**2) / max(np.count_nonzero(column), 1))
            sizes[pool.sd] = float(size) if size and pool.term.parts else 1.0
        return sizes


def _with_group(term: str, group: str) -> str:
    return f"{term} | {group}" if group else term


def with_terms(index: Index, kept: list[int]) -> Index:
    """Keep the terms of an index that are at some positions."""
    if kept == list(range(len(index.terms))):
        return index
    terms = tuple(index.terms[k] for k in kept)
    return replace(index, terms=terms, matrix=index.matrix[:, kept], inputs=())


def without_effects(index: Index) -> Index:
    """Leave the random effects out of an index."""
    return with_terms(index, ordinary(index))


def parameter_set(
    blocks: Iterable[Block],
    options: Options,
    aliases: Mapping[str, str | float | None] | None = None,
) -> ParameterSet:
    """Gather a model's parameters. An sd that is fixed at 0 fixes its effects and correlations."""
    parameters = ParameterSet(blocks, options, aliases)
    pooled = [p for p in parameters if isinstance(p, Pooled)]
    for p in (p for p in pooled if p.is_effect and p.label in parameters.priors):
        raise SpecificationError(
            f"priors names {show(p.label)}, a random effect, which is normal with the sd "
            f"{listing(p.sds)}. Give the prior to that sd."
        )
    zeros = {p.label: 0.0 for p in pooled if any(parameters.fixed.get(x) == 0 for x in p.sds)}
    if not zeros:
        return parameters
    fixed = zeros | dict(options.fixed or {})
    return ParameterSet(parameters.blocks, replace(options, fixed=fixed), aliases)
