"""The coefficients of an equation, with priors and units scaled to its design matrix.

An index is the linear predictor of an outcome or a latent: a sum of terms, each times a
coefficient. A coefficient's unit is its typical size, which is the typical size of the index over
that of the term's column. Priors and the optimiser's steps are in these units, so a fit does not
depend on whether cost is in cents or in euros. Outcomes and latents make their blocks from here.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.parameters.blocks import ONE, PRIOR_WIDTH, Block, Derived, Parameter, Polynomial
from hcm_pymc.core.parameters.index_priors import among
from hcm_pymc.design.equation import Index
from hcm_pymc.design.formulas.terms import Term
from hcm_pymc.spec.prior import Prior


def coefficient_labels(name: str, index: Index, kind: str = "coef") -> list[str]:
    """Give the label of the coefficient of each term, as ``<name>_<kind>[<term>]``.

    A random effect has the kind "group_effect", or in a penalised spline "spline_effect". A summand
    of an offset has `ONE`, which is no parameter.
    """
    kinds = (f"{pool_kind(x)}_effect" if x.effect else kind for x in index.terms)
    each = zip(index.terms, kinds, strict=True)
    return [ONE if x.is_offset else f"{name}_{own}[{x.name}]" for x, own in each]


def pool_kind(term: Term) -> str:
    """Tell what a random effect belongs to: a "group" or a "spline"."""
    return "group" if term.effect and term.effect.group else "spline"


def ordinary(index: Index) -> list[int]:
    """Give the positions of the terms whose coefficients are parameters, and not random effects."""
    return [k for k, term in enumerate(index.terms) if term.effect is None and not term.is_offset]


def column_moments(index: Index) -> tuple[Array, Array]:
    """Give the mean and the typical size of each term's column, both of shape (terms,).

    The size is the sd, or the root mean square if the column multiplies a latent. Both are left at
    0 for a random effect, which is measured in its own sd.
    """
    matrix = index.matrix.tocsc()
    means, sizes = np.zeros(len(index.terms)), np.zeros(len(index.terms))
    for k in ordinary(index):
        term, rows = index.terms[k], matrix.shape[0]
        entries = matrix.data[matrix.indptr[k] : matrix.indptr[k + 1]]
        means[k] = entries.sum() / rows
        centre = 0.0 if term.has_latents else means[k]
        squares = np.sum((entries - centre) ** 2) + (rows - len(entries)) * centre**2
        # The mean of a constant column may be off by a rounding error, but its sd is exactly 0.
        is_constant = not term.has_latents and len(entries) == rows and not np.ptp(entries)
        sizes[k] = 0.0 if is_constant else np.sqrt(squares / rows)
    return means, sizes


def mean_index(
    labels: Sequence[str], index: Index, means: Array, latent_means: Mapping[str, Derived]
) -> Polynomial:
    """Give the index at the mean predictors and latents, without constants, as a polynomial.

    `labels` has the label of each term's coefficient, and `means` the mean of each of
    `Index.columns`.
    """
    return [
        (mean, (labels[k], *(latent_means[name] for name in latents)))
        for (k, latents), mean in zip(index.columns, means, strict=True)
        if mean and not (index.terms[k].is_constant or index.terms[k].is_offset)
    ]


def slope(label: str, role: str, unit: float, latents: tuple[str, ...] = ()) -> Parameter:
    """Make a coefficient whose typical size is `unit`, with a normal prior around 0."""
    prior = Prior("Normal", mu=0, sigma=PRIOR_WIDTH * unit)
    return Parameter(label, role, prior, scale=unit, latents=latents)


def coefficient(label: str, term: Term, unit: float, centre: Polynomial | None) -> Parameter:
    """Make the parameter of one term of an outcome: a constant, a loading or a plain coefficient.

    Only a constant uses `centre`, the value that leaves the outcome at its usual level. Its prior
    is around that value, so that the origin of a predictor such as a year does not matter.
    """
    if term.is_constant:
        prior = Prior("Normal", mu=0, sigma=PRIOR_WIDTH * unit)
        described = "{} at the mean predictors"
        return Parameter(label, "constant", prior, described, unit, centre=centre or [])
    if term.latents:
        loading = slope(label, "loading", unit, term.latents)
        return replace(loading, other_latents=tuple(term.products[1:]))
    return slope(label, "coefficient", unit)


def log_coefficient(label: str, unit: float) -> Parameter:
    """Make the mean of the log of a lognormal random coefficient, whose typical size is `unit`."""
    middle = math.log(unit / 2)
    prior, described = Prior("Normal", mu=0, sigma=PRIOR_WIDTH), f"{{}} above {middle:.3g}"
    return Parameter(label, "log coefficient", prior, described, centre=[(middle, ())])


def slopes(name: str, kind: str, index: Index, role: str, latents: tuple[str, ...] = ()) -> Block:
    """Make the coefficients of an index that has no constant and varies by about 1, as a latent.

    The block is the variable ``<name>_<kind>``. Its parameters have the `role`. `latents` names
    those whose reflection changes the sign of the whole index, into which a latent has a "path".
    Random effects are left to `hcm_pymc.core.parameters.pools`.
    """
    labels, sizes = coefficient_labels(name, index, kind), column_moments(index)[1]
    parameters = [
        slope(labels[k], "path" if latents and own else role, 1 / (sizes[k] or 1.0), latents + own)
        for k, own in ((k, index.terms[k].latents) for k in ordinary(index))
    ]
    peers = [[p.label for p in parameters]]
    parameters = [among(p, peers) for p in parameters]
    return Block(f"{name}_{kind}", [index.terms[k].name for k in ordinary(index)], parameters)


def negated(polynomial: Polynomial) -> Polynomial:
    """Change the sign of a polynomial."""
    return [(-weight, labels) for weight, labels in polynomial]
