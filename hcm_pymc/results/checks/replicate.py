"""Simulate whole surveys from the prior or the posterior predictive distribution.

A survey here is a dict with the answers to each outcome, laid out as `Equation.answers`: a number
or the position of a level for each observation, and NaN where the real survey has no answer. The
predictive checks and their figures compare such surveys with the real one.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.inference.settings import check_counts, generator
from hcm_pymc.results.arguments import Seed
from hcm_pymc.results.intervals import thinned

if TYPE_CHECKING:
    import xarray


def prior_surveys(core: ModelCore, draws: int, random_seed: Seed) -> Iterator[dict[str, Array]]:
    """Simulate the survey once at each of `draws` draws from the priors."""
    check_counts(draws=draws)
    rng = generator(random_seed)
    return (core.simulate(point, rng) for point in core.prior_draws(draws, rng))


def replicates(
    core: ModelCore, estimate: Estimate, draws: int, random_seed: Seed
) -> Iterator[dict[str, Array]]:
    """Simulate the survey once at each of `draws` of a fit's draws, with new latents each time."""
    rng = generator(random_seed)
    return (core.simulate(point, rng) for point in thinned(estimate, draws))


def as_dataset(core: ModelCore, surveys: Iterable[dict[str, Array]]) -> xarray.Dataset:
    """Gather surveys in an xarray Dataset, with answers coded as the response columns are."""
    import xarray

    surveys, dataset = list(surveys), xarray.Dataset()
    indicators = {outcome.label for outcome in core.spec.indicators}
    for name, equation in core.design.equations.items():
        answers = np.array([survey[name] for survey in surveys])
        task = "task" if equation.table is None else f"{equation.table}_task"
        dims = ["draw", "person" if name in indicators else task]
        if answers.ndim == 3:  # a ranking
            dims.append(f"{name}_alternative")
            dataset.coords[dims[2]] = list(equation.levels)
        elif equation.codes:
            # A missing answer gets position -1, which is the NaN after the codes.
            codes = pd.Series([*equation.codes, np.nan]).to_numpy()
            answers = codes[np.nan_to_num(answers, nan=-1).astype(int)]
        dataset.coords[dims[1]] = equation.units.ids.to_flat_index().rename(dims[1])
        dataset[name] = (dims, answers)
    return dataset
