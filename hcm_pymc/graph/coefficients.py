"""The coefficients of an equation, with priors and units scaled to its design matrix."""

from collections.abc import Mapping

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.design.equation import Index
from hcm_pymc.graph.blocks import PRIOR_WIDTH, Block, Parameter, Polynomial
from hcm_pymc.spec.prior import Prior


def coefficient_labels(name: str, index: Index) -> list[str]:
    """Give the label of each term."""
    return [f"{name}_coef[{term.name}]" for term in index.terms]


def column_moments(index: Index) -> tuple[Array, Array]:
    """Give each column's mean and its typical size: its sd, or with a latent its rms."""
    matrix = index.matrix.tocsc()
    means, sizes = np.zeros(len(index.terms)), np.zeros(len(index.terms))
    for k, term in enumerate(index.terms):
        column = matrix[:, [k]].toarray()
        means[k] = column.mean()
        sizes[k] = np.sqrt(np.mean(column**2)) if term.latent else (column - column[0]).std()
    return means, sizes


def mean_index(
    name: str, index: Index, means: Array, latent_means: Mapping[str, Polynomial]
) -> Polynomial:
    """Give the index at the given column means and the mean latents, constants apart."""
    total: Polynomial = []
    for label, term, mean in zip(coefficient_labels(name, index), index.terms, means, strict=True):
        if mean and not term.is_constant:
            factors = [(1.0, ())] if term.latent is None else latent_means[term.latent]
            total += [(mean * weight, (label, *labels)) for weight, labels in factors]
    return total


def coefficients(
    name: str,
    index: Index,
    sizes: Array,
    scale: float = 1.0,
    centres: Mapping[int, Polynomial] | None = None,
    cause_of: str | None = None,
) -> Block:
    """Make the block of an index whose outcome varies by about `scale`.

    `centres` gives, for each constant, the value that leaves the outcome at its usual level.
    Its prior is about that value, so that the origin of a predictor such as a year does not
    matter.
    """
    parameters = []
    for k, (label, term) in enumerate(
        zip(coefficient_labels(name, index), index.terms, strict=True)
    ):
        unit = scale if term.is_constant or not sizes[k] else scale / sizes[k]
        prior = Prior("Normal", mu=0, sigma=PRIOR_WIDTH * unit)
        if term.is_constant:
            described, centre = "{} at the mean predictors", (centres or {})[k]
            parameters.append(Parameter(label, "constant", prior, described, unit, centre=centre))
        elif latent := cause_of or term.latent:
            role = "cause" if cause_of else "loading"
            parameters.append(Parameter(label, role, prior, scale=unit, latents=(latent,)))
        else:
            parameters.append(Parameter(label, "coefficient", prior, scale=unit))
    return Block(f"{name}_coef", [term.name for term in index.terms], parameters)


def negated(polynomial: Polynomial) -> Polynomial:
    """Change the sign of a polynomial."""
    return [(-weight, labels) for weight, labels in polynomial]
