"""The structural model: each latent is its causes plus a normal error of variance 1."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.design.equation import Index
from hcm_pymc.graph.blocks import Block, Correlations, Polynomial
from hcm_pymc.graph.coefficients import coefficient_labels, coefficients, column_moments, mean_index


def correlation_label(first: str, second: str) -> str:
    """Give the label of the correlation of two latents, named in their order."""
    return f"latent_corr[{first}, {second}]"


def latent_blocks(
    causes: Mapping[str, Index], correlated: bool
) -> tuple[list[Block], dict[str, Polynomial]]:
    """Make the parameters, and give each latent's mean over the persons."""
    blocks, means = [], {}
    for name, index in causes.items():
        column_means, sizes = column_moments(index)
        blocks.append(coefficients(name, index, sizes, cause_of=name))
        means[name] = mean_index(name, index, column_means, {})
    if correlated:
        blocks.append(Correlations("latent_corr", list(causes)))
    return blocks, means


def latent_means(causes: Mapping[str, Index], values: Mapping[str, float]) -> dict[str, Array]:
    """Give what the causes contribute to every person's latents."""
    return {
        name: index.matrix @ np.array([values[x] for x in coefficient_labels(name, index)])
        for name, index in causes.items()
    }


def draw_latents(
    causes: Mapping[str, Index], values: Mapping[str, float], persons: int, rng: np.random.Generator
) -> dict[str, Array]:
    """Draw every person's latents."""
    corr = np.eye(len(causes))
    for (i, first), (j, second) in combinations(enumerate(causes), 2):
        corr[i, j] = corr[j, i] = values.get(correlation_label(first, second), 0.0)
    errors = np.linalg.cholesky(corr) @ rng.standard_normal((len(causes), persons))
    means = latent_means(causes, values)
    return {name: means[name] + error for name, error in zip(causes, errors, strict=True)}
