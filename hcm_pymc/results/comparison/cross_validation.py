"""K-fold cross-validation by person, for `Fit.cross_validate`.

The model is fitted once without each fold, and that fit scores the fold's persons by the measures
of `measures`. A person is left out by blanking their answers and not by dropping their rows, so the
parameters and any spatial weights stay as they are.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Flags
from hcm_pymc.core.model import ModelCore
from hcm_pymc.design.design import Design
from hcm_pymc.design.new_levels import unanswered_as_new
from hcm_pymc.errors import ConvergenceWarning, SpecificationError, listing, warn
from hcm_pymc.inference.frequencies import are_counts
from hcm_pymc.inference.methods import refit
from hcm_pymc.inference.parallel import Executor, run_all
from hcm_pymc.inference.settings import generator
from hcm_pymc.results.arguments import Seed
from hcm_pymc.results.comparison.measures import keep_answers, person_scores, total_scores
from hcm_pymc.results.intervals import mode_or_draws, tails
from hcm_pymc.results.state import FitState

# How many draws of a posterior the score of a fold averages over.
_DRAWS = 100


def cross_validate(
    state: FitState,
    folds: int,
    *,
    method: str | None,
    options: Mapping[str, object],
    random_seed: Seed,
    executor: Executor | None,
    progressbar: bool,
    prob: float,
) -> pd.DataFrame:
    """Score each fold of persons by a fit to the others, by `method` with its `options`."""
    core, rng = state.core, generator(random_seed)
    persons = len(core.design.weights)
    if not isinstance(folds, Integral) or not 2 <= folds <= persons:
        raise SpecificationError(f"folds={folds!r} must be from 2 to {persons}, the persons.")
    tails(prob)  # refuses a wrong `prob` before any fit
    if are_counts(core.design.weights):
        warn(
            "The weights are whole numbers, but cross-validation takes them as sampling weights, "
            "and holds out whole rows. If they count choosers, the scores are too low and their "
            "sds too large: give each chooser a row. If not, divide them by their mean."
        )
    fold_of = rng.permutation(persons) % folds
    jobs = [(fold_of == k, int(rng.integers(2**31))) for k in range(folds)]
    work = partial(_score_fold, core, method or state.refit_method, state.params.to_dict(), options)
    results = run_all(work, jobs, executor, "Folds" if progressbar else None)
    tables, failed = zip(*results, strict=True)
    if any(failed):
        warn(
            f"The fit without fold {listing(np.flatnonzero(failed) + 1)} has not converged. "
            'Use more folds, or method="map".',
            ConvergenceWarning,
        )
    return total_scores(pd.concat(tables).sort_index(), core.design.weights, prob)


def _score_fold(
    core: ModelCore,
    method: str,
    start: dict[str, float],
    options: Mapping[str, object],
    job: tuple[Flags, int],
) -> tuple[pd.DataFrame, bool]:
    """Give the scores of one fold's persons, and whether the fit without them failed to converge.

    `job` has the (persons,) flags of the fold, and the seed of its fit.
    """
    is_held_out, seed = job
    training = core.on(_answers_of(core.design, ~is_held_out))
    estimate = refit(training, method, start, seed, options)
    held_out, points = _answers_of(core.design, is_held_out), mode_or_draws(estimate, _DRAWS)
    held_out = unanswered_as_new(held_out, training.design) if core.parameters.effects else held_out
    scores = person_scores(core, held_out, points, with_indicators=True)
    return scores[is_held_out], bool(estimate.problems)


def _answers_of(design: Design, persons: Flags) -> Design:
    """Blank the answers of all but the flagged persons."""
    equations = {name: keep_answers(x, persons[x.person]) for name, x in design.equations.items()}
    return replace(design, equations=equations)
