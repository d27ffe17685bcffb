"""The coefficients of an equation, with priors and units scaled to its design matrix."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.design.equation import Index
from hcm_pymc.design.formulas.formula import Term
from hcm_pymc.core.parameters.blocks import PRIOR_WIDTH, Block, Derived, Parameter, Polynomial
from hcm_pymc.spec.prior import Prior


def coefficient_labels(name: str, index: Index, kind: str = "coef") -> list[str]:
    """Give the label of each term."""
    return [f"{name}_{kind}[{term.name}]" for term in index.terms]


def column_moments(index: Index) -> tuple[Array, Array]:
    """Give each column's mean and its typical size: its sd, or with a latent its rms."""
    matrix = index.matrix.tocsc()
    means, sizes = np.zeros(len(index.terms)), np.zeros(len(index.terms))
    for k, term in enumerate(index.terms):
        column = matrix[:, [k]].toarray()
        means[k] = column.mean()
        sizes[k] = np.sqrt(np.mean(column**2)) if term.latents else (column - column[0]).std()
    return means, sizes


def mean_index(
    labels: Sequence[str], index: Index, means: Array, latent_means: Mapping[str, Derived]
) -> Polynomial:
    """Give the index at the means of `Index.columns` and of the latents, constants apart."""
    return [
        (mean, (labels[k], *(latent_means[name] for name in latents)))
        for (k, latents), mean in zip(index.columns, means, strict=True)
        if mean and not index.terms[k].is_constant
    ]


def slope(label: str, role: str, unit: float, latents: tuple[str, ...] = ()) -> Parameter:
    """Make a coefficient whose typical size is `unit`."""
    prior = Prior("Normal", mu=0, sigma=PRIOR_WIDTH * unit)
    return Parameter(label, role, prior, scale=unit, latents=latents)


def coefficient(label: str, term: Term, unit: float, centre: Polynomial | None) -> Parameter:
    """Make the coefficient of a term of an outcome.

    A constant's `centre` leaves the outcome at its usual level. Its prior is about that value,
    so that the origin of a predictor such as a year does not matter.
    """
    if term.is_constant:
        prior, described = (
            Prior("Normal", mu=0, sigma=PRIOR_WIDTH * unit),
            "{} at the mean predictors",
        )
        return Parameter(label, "constant", prior, described, unit, centre=centre or [])
    if term.latents:
        loading = slope(label, "loading", unit, term.latents)
        return replace(loading, other_latents=tuple(term.products[1:]))
    return slope(label, "coefficient", unit)


def log_coefficient(label: str, unit: float) -> Parameter:
    """Make the mean of the log of a lognormal taste."""
    middle = math.log(unit / 2)
    prior, described = Prior("Normal", mu=0, sigma=PRIOR_WIDTH), f"{{}} above {middle:.3g}"
    return Parameter(label, "log coefficient", prior, described, centre=[(middle, ())])


def slopes(name: str, kind: str, index: Index, role: str, latents: tuple[str, ...] = ()) -> Block:
    """Make the block of an index without a constant that varies by about 1, such as a latent."""
    labels, sizes = coefficient_labels(name, index, kind), column_moments(index)[1]
    parameters = [
        slope(label, "path" if term.latents else role, 1 / (size or 1.0), latents + term.latents)
        for label, size, term in zip(labels, sizes, index.terms, strict=True)
    ]
    return Block(f"{name}_{kind}", [term.name for term in index.terms], parameters)


def negated(polynomial: Polynomial) -> Polynomial:
    """Change the sign of a polynomial."""
    return [(-weight, labels) for weight, labels in polynomial]
