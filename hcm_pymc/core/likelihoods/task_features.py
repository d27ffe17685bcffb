"""Features that differ between the tasks of a person.

An ordinary feature (see `features`) is a function of the latents t alone, and so serves all tasks.
A lognormal coefficient whose mean depends on the task's data is not, and neither is a scale with
latents, or a coefficient with an error of its own in each task. Each is a *task feature*,

    link(location + spread * error + within * error of the task),

where the location and the normal variable behind the error are linear in the ordinary features.
`kernels.factors.task_features` evaluates them, and integrates over the errors of the task.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Ints
from hcm_pymc.core.likelihoods.features import Feature, FeatureSum
from hcm_pymc.core.likelihoods.index_terms import IndexTerms
from hcm_pymc.core.likelihoods.terms import Terms, joined
from hcm_pymc.core.outcomes.representation import NONE
from hcm_pymc.core.parameters.autodiff import Scalar
from hcm_pymc.core.structure.predictor import Predictor
from hcm_pymc.core.structure.taste_forms import Form

ZERO = FeatureSum({Feature(): 0.0})


class TaskFeature(NamedTuple):
    """A task feature, as expressions in the parameters.

    Attributes
    ----------
    form : Form
        Its sign is not used.
    predictor : Predictor or None
        The part of the location that depends on data.
    location : FeatureSum
        The rest of the location, with any normal error.
    normal : FeatureSum
        The standard normal variable behind a uniform or a triangular error.
    spread : scalar
        The spread of such an error. For the link "positive part", the sd of all errors.
    within : scalar or None
        The sd or the spread of the task's error, if there is one.
    """

    form: Form
    predictor: Predictor | None
    location: FeatureSum = ZERO
    normal: FeatureSum = ZERO
    spread: Scalar = 0.0
    within: Scalar | None = None


class TaskInputs(NamedTuple):
    """The four inputs of a task feature, as terms: location, normal, spread and within.

    Attributes
    ----------
    form : Form
    has_within : bool
    shared : (3, terms) int
        The input, the feature and the position in q of the terms that all observations have.
    predictor : IndexTerms or None
        What each observation adds to the location.
    """

    form: Form
    has_within: bool
    shared: Ints
    predictor: IndexTerms | None

    def terms(self, position: Mapping[str, int], observation: Ints, first_row: Ints) -> Terms:
        """Return the inputs at some observations, each in the four rows from its `first_row`."""
        row, feature, place = self.shared
        parts = np.broadcast_arrays(first_row[:, None] + row, feature, place, 1.0)
        found = [Terms(*(part.ravel() for part in parts))]
        if self.predictor:
            own = self.predictor.terms(position, observation, 0, NONE)
            found.append(own._replace(row=first_row[own.row]))
        return joined(found)
