"""Answers drawn from the posterior or the prior predictive distribution."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array
from hcm_pymc.core.parameters.transforms import Coordinates
from hcm_pymc.core.model import Graph
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.inference.settings import check_counts, generator


def thinned(estimate: Estimate, draws: int) -> Array:
    """Take evenly spaced draws from all chains, repeating them if there are too few."""
    check_counts(draws=draws)
    pooled = estimate.draws.reshape(-1, estimate.draws.shape[-1])
    return pooled[np.arange(draws) * len(pooled) // draws]


def points(estimate: Estimate, draws: int) -> Array:
    """Give the rows of parameters to average over: the mode, or else some draws."""
    return estimate.point[None] if estimate.is_mode else thinned(estimate, draws)


def prior_surveys(graph: Graph, draws: int, random_seed: Any) -> Iterator[dict[str, Array]]:
    """Simulate the whole survey from each of some draws of the prior."""
    check_counts(draws=draws)
    rng, coordinates = generator(random_seed), Coordinates(graph.parameters)
    each = (graph.parameters.vector(coordinates.draw(rng).values) for _ in range(draws))
    return (graph.simulate(point, rng) for point in each)


def replicates(
    graph: Graph, estimate: Estimate, draws: int, random_seed: Any
) -> Iterator[dict[str, Array]]:
    """Simulate the whole survey once for each draw, with new latents each time."""
    rng = generator(random_seed)
    return (graph.simulate(point, rng) for point in thinned(estimate, draws))


def as_dataset(graph: Graph, surveys: Iterator[dict[str, Array]]) -> Any:
    """Gather the replicates in an xarray Dataset, coded as the response columns are."""
    import xarray

    drawn, dataset = list(surveys), xarray.Dataset()
    indicators = {outcome.label for outcome in graph.spec.indicators}
    for name, equation in graph.design.equations.items():
        answers = np.array([replicate[name] for replicate in drawn])
        task = "task" if equation.table is None else f"{equation.table}_task"
        dims = ["draw", "person" if name in indicators else task]
        if answers.ndim == 3:
            dims.append(f"{name}_alternative")
            dataset.coords[dims[2]] = list(equation.levels)
        elif equation.codes:
            codes = pd.Series([*equation.codes, np.nan]).to_numpy()
            answers = codes[np.nan_to_num(answers, nan=-1).astype(int)]
        dataset.coords[dims[1]] = equation.units.ids.to_flat_index().rename(dims[1])
        dataset[name] = (dims, answers)
    return dataset
