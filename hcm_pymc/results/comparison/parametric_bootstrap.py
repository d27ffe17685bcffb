"""Simulate the likelihood ratio of two nested models under the smaller one (McLachlan 1987).

Each replication draws answers from the smaller model at its maximum, with new random effects, and
fits both models to them. The smaller model is searched from the truth, and the larger as in any
fit. A model with a class too many has many modes, and gets a fixed number of starts.

A fit on a boundary, or with a parameter that the answers do not determine, is no failure here. That
is usual under the smaller model, and its log-likelihood is right. Weights that are whole numbers
count choosers, each of whom gets answers of their own.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.design.equation import Equation
from hcm_pymc.design.tables.ids import find_ids
from hcm_pymc.errors import ConvergenceWarning, EstimationError, HCMError, silenced, warn
from hcm_pymc.inference.frequencies import are_counts
from hcm_pymc.inference.parallel import run_all
from hcm_pymc.inference.settings import generator
from hcm_pymc.results.comparison.maximum import maximised
from hcm_pymc.results.resampling import Replications
from hcm_pymc.results.state import FitState

# A loss of log-likelihood up to this may be the error of the search or of the integration.
_LOGLIK_TOLERANCE = 0.05
# The starts of a larger model with classes. Each costs far more under quadrature.
_STARTS, _STARTS_UNDER_QUADRATURE = 20, 8


def tolerance(small: FitState, large: FitState) -> float:
    """Give how far the larger model's log-likelihood may lie below the smaller's at its maximum."""
    noise = sum(abs(error) + 2 * se for error, se in (x.checked.accuracy for x in (small, large)))
    return _LOGLIK_TOLERANCE * large.core.likelihood.overcount + noise


def simulated_ratios(small: FitState, large: FitState, replications: Replications) -> Array:
    """Give twice the gain in log-likelihood in each replication that did not fail."""
    cores = small.core, large.core
    if are_counts(small.core.design.weights):
        cores = _with_each_chooser(small.core), _with_each_chooser(large.core)
    work = partial(
        _ratio, *cores, small.estimate.point, large.estimate.point, tolerance(small, large)
    )
    seeds = generator(replications.random_seed).integers(2**31, size=replications.number).tolist()
    title = "Bootstrap" if replications.progressbar else None
    ratios = np.array(run_all(work, seeds, replications.executor, title))
    failed, cause = np.isnan(ratios).sum(), "found no maximum, or a lower one for the larger model"
    if failed == len(ratios):
        raise EstimationError(f"Every replication of the bootstrap {cause}. Use hcm.compare.")
    if failed:
        warn(
            f"{failed} of {len(ratios)} replications {cause}, and are left out of the p-value.",
            ConvergenceWarning,
        )
    return np.asarray(ratios[~np.isnan(ratios)])


def _ratio(
    small: ModelCore, large: ModelCore, point: Array, guess: Array, allowed_loss: float, seed: int
) -> float:
    """Give the statistic of one survey simulated at `point`, or NaN if a fit fails.

    `guess` is a second start for the larger model, if it has ended below the smaller.
    """
    rng, parameters = generator(seed), small.parameters
    is_effect = np.isin(parameters.labels, parameters.effects)
    truth = small.with_drawn_effects(np.where(is_effect, np.nan, point), rng)
    answers = small.simulate(truth, rng)
    recoded = {
        name: _recoded(x, small.design.equations[name], large.design.equations[name])
        for name, x in answers.items()
    }
    try:
        with silenced():
            small, large = (
                x.on(x.answered_with(y)) for x, y in ((small, answers), (large, recoded))
            )
        lower = maximised(small, dict(zip(parameters.labels, truth, strict=True)), seed).loglik
        count = _STARTS_UNDER_QUADRATURE if large.likelihood.adapts else _STARTS
        for starts in (
            count if large.spec.classes else None,
            dict(zip(large.parameters.labels, guess, strict=True)),
        ):
            if (gain := maximised(large, starts, seed).loglik - lower) > -allowed_loss:
                return 2 * max(gain, 0.0)
    except (HCMError, np.linalg.LinAlgError):
        pass
    return np.nan


def _recoded(answers: Array, source: Equation, target: Equation) -> Array:
    """Turn positions among the levels of `source` into positions among those of `target`."""
    if answers.ndim > 1 or source.codes == target.codes or set(source.codes) != set(target.codes):
        return answers
    places = np.array([*map(target.codes.index, source.codes), np.nan])
    return np.asarray(places[np.nan_to_num(answers, nan=-1).astype(int)])


def _with_each_chooser(core: ModelCore) -> ModelCore:
    """Give the model with as many copies of each person as their weight counts."""
    person, design = core.spec.options.person, core.design
    tasks = {task for x in core.spec.outcomes if (task := getattr(x, "task", None))}

    def repeated(frame: pd.DataFrame) -> pd.DataFrame:
        weights = (
            design.weights[find_ids(design.persons.ids, pd.Index(frame[person]))]
            if person
            else frame[str(core.spec.options.weights)].to_numpy()
        )
        rows = np.repeat(np.arange(len(frame)), weights.astype(int))
        copy = np.arange(len(rows)) - np.searchsorted(rows, rows)  # 0, 1, ... for each row
        frame = frame.iloc[rows].reset_index(drop=True)
        for column in [person] if person else tasks:
            ids = pd.Index(frame[column])
            numbers = find_ids(design.persons.ids, ids) if person else ids.factorize()[0]
            frame[column] = numbers * int(design.weights.max()) + copy
        return frame

    data = core.designer.data
    data = (
        repeated(data) if isinstance(data, pd.DataFrame) else {k: repeated(data[k]) for k in data}
    )
    with silenced():
        each = core.designer.read_all(data, True)
        return core.on(replace(each, weights=np.ones(len(each.weights))))
