"""The structural model: each latent is its causes plus a normal error of variance 1."""

from collections.abc import Mapping, Sequence

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.design.equation import Index
from hcm_pymc.graph.blocks import Block, Correlations, Polynomial, Values
from hcm_pymc.graph.coefficients import coefficient_labels, column_moments, mean_index, slopes
from hcm_pymc.graph.triangular import Triangle, correlation_factor


def latent_blocks(
    causes: Mapping[str, Index], correlated: bool
) -> tuple[list[Block], dict[str, Polynomial]]:
    """Make the parameters, and give each latent's mean over the persons."""
    blocks, means = [], {}
    for name, index in causes.items():
        blocks.append(slopes(name, "coef", index, "cause", (name,)))
        means[name] = mean_index(blocks[-1].labels, index, column_moments(index)[0], {})
    if correlated:
        blocks.append(Correlations("latent_corr", list(causes)))
    return blocks, means


def correlation_label(first: str, second: str) -> str:
    """Give the label of the correlation of two latents, named in their order."""
    return f"latent_corr[{first}, {second}]"


def error_factor(names: Sequence[str], values: Values) -> Triangle:
    """Give the Cholesky factor of the correlations of the latents' errors."""
    return correlation_factor(
        len(names), lambda j, i: values.get(correlation_label(names[j], names[i]), 0.0)
    )


def latent_values(
    causes: Mapping[str, Index], values: Mapping[str, float], errors: Array
) -> dict[str, Array]:
    """Give every person's latents, from independent standard normal errors, a row a latent."""
    rows = zip(causes.items(), error_factor(list(causes), values), strict=True)
    return {
        name: index.matrix @ np.array([values[x] for x in coefficient_labels(name, index)])
        + np.array(weights) @ errors[: len(weights)]
        for (name, index), weights in rows
    }
