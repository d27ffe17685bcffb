"""The ``pm.Model`` that ``model.build()`` returns: the parameters, then one likelihood Op.

Each block of parameters is a variable (see `block_variable`). All answers are one observed
variable, "answers": a matrix with a row for each person (see `ObservedMatrix`). Its log-density
calls the same likelihood as ``model.fit``, and its random draws call `ModelCore.simulate`.

The latents are integrated out, unless the likelihood is "augmented". Their standard normal errors
are then a variable too, "latent_error", and the answers are conditional on it.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from hcm_pymc.arrays import Array
from hcm_pymc.core.likelihoods.base import Likelihood
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.observed_matrix import ObservedMatrix
from hcm_pymc.design.design import Design
from hcm_pymc.graphs.host import dimension
from hcm_pymc.graphs.parameters.block_variable import add_block, entries_of, random_vector
from hcm_pymc.graphs.parameters.own_variables import add_potentials
from hcm_pymc.ops.vector import CallbackOp, PersonOp


class Answers:
    """The distribution of the (persons, answers) matrix, with one log-density for each person.

    `likelihood_of` makes the likelihood of a design. That is a `Likelihood` of the parameters, or
    an augmented one, whose methods take the (persons, latents) errors too.
    """

    # The shapes in and out when errors are sampled: parameters, latents, answers.
    signature_given_errors = "(p),(l)->(a)"

    def __init__(self, core: ModelCore, likelihood_of: Callable[[Design], Any]) -> None:
        self._core, self._likelihood_of = core, likelihood_of
        self.matrix = ObservedMatrix(core.design)
        self.likelihood = likelihood_of(core.design)
        self._latest = (self.matrix.observed.tobytes(), self.likelihood)

    def _likelihood(self, observed: Array) -> Any:
        """Give the likelihood of a matrix of answers. It is made anew only if they have changed."""
        answers, likelihood = self._latest
        if observed.tobytes() != answers:  # as after pm.observe
            likelihood = self._likelihood_of(self._core.answered_with(self.matrix.read(observed)))
            self._latest = (observed.tobytes(), likelihood)
        return likelihood

    def _check(self, value: TensorVariable) -> None:
        """Refuse impossible answers while the graph is made, since a sampler may hide the error."""
        if isinstance(value, Constant) and value.ndim == 2:
            self.matrix.read(np.asarray(value.data, dtype=float))

    def _with_scores(self, observed: Array, *arguments: Array) -> Any:
        """Give each person's log-likelihood, and its derivatives in each of the arguments."""
        return self._likelihood(observed).with_scores(*arguments)

    def logp(self, value: TensorVariable, *arguments: TensorVariable) -> TensorVariable:
        """Give each person's log-likelihood, given the parameters and any sampled errors."""
        self._check(value)
        has_errors = len(arguments) > 1
        if has_errors:
            return PersonOp(self._with_scores)(value, *arguments)[0]
        return CallbackOp(self._with_scores, len(self.matrix.persons))(value, *arguments)[0]

    def random(self, parameters: TensorVariable, size: TensorVariable) -> TensorVariable:
        """Draw new latents, and a matrix of answers from them. `size` is not used."""
        drawn = random_vector(self._draw, self.matrix.observed.size, parameters)
        return drawn.reshape(self.matrix.observed.shape)

    def random_given_errors(
        self, parameters: TensorVariable, errors: TensorVariable, size: TensorVariable
    ) -> TensorVariable:
        """Draw a matrix of answers, given the errors of the latents."""
        return self.random(pt.concatenate([parameters.ravel(), errors.ravel()]), size)

    def _draw(self, vector: Array, rng: np.random.Generator) -> Array:
        # The vector holds the parameters, then any errors, person by person.
        parameters, rest = np.split(vector, [len(self._core.parameters.labels)])
        errors = rest.reshape(len(self.matrix.persons), -1) if len(rest) else None
        return self.matrix.write(self._core.simulate(parameters, rng, errors))


class JointAnswers(Answers):
    """The answers of a spatial model given its errors, with one log-density for the whole matrix.

    Each person's error bears on the answers of the others, so the density has no term a person.
    """

    signature_given_errors = "(p),(n,l)->(n,a)"

    def _with_gradient(self, observed: Array, vector: Array) -> tuple[Array, Array]:
        # The vector holds the parameters, then one error for each person.
        parameters, errors = np.split(vector, [len(self._core.parameters.labels)])
        value, *gradients = self._likelihood(observed).with_gradient(parameters, errors[:, None])
        return np.array([value]), np.concatenate(gradients, axis=None)[None]

    def logp(self, value: TensorVariable, *arguments: TensorVariable) -> TensorVariable:
        """Give the whole log-likelihood, given the parameters and the errors."""
        self._check(value)
        vector = pt.concatenate([x.ravel() for x in arguments])
        return CallbackOp(self._with_gradient, 1)(value, vector)[0][0]


# The answers in any graph that still exists. A model that is built again shares them, so that
# PyTensor finds its compiled graph. Each holds its core, whose id therefore stays unique.
_IN_USE: WeakValueDictionary[tuple[int, bytes | None], Answers] = WeakValueDictionary()


def _integrated_likelihood(core: ModelCore, typical: Array | None, design: Design) -> Likelihood:
    """Give a design's likelihood with the latents integrated out, adapted to `typical`."""
    likelihood = core.likelihood if design is core.design else core.likelihood_of(design)
    if typical is None:
        return likelihood
    return likelihood.adapted_to(typical[0], around=list(typical[1:]))


def add_parameters(core: ModelCore, start: Mapping[str, float]) -> TensorVariable:
    """Add each block to the current model, and give the vector of all parameters in label order.

    `start` has the initial value of each label.
    """
    variables: list[TensorVariable] = []
    for block in core.parameters.blocks:
        variables.append(add_block(core, block, variables, start).ravel())
    add_potentials(core.parameters, partial(entries_of, core.parameters.blocks, variables))
    return pt.concatenate([np.zeros(0), *variables])


def add_answers(core: ModelCore, parameters: TensorVariable, typical: Array | None) -> None:
    """Add the observed variable to the current model, given the vector of all parameters.

    `typical` has the (points, labels) parameters at which a quadrature rule must be accurate: the
    mode, then some around it. It is None if there is no rule.
    """
    is_sampled = core.samples_latents
    key = (id(core), None if typical is None else typical.tobytes())
    if (answers := _IN_USE.get(key)) is None:
        answers = _IN_USE[key] = (JointAnswers if is_sampled and core.spec.spatial else Answers)(
            core,
            core.augmented_of if is_sampled else partial(_integrated_likelihood, core, typical),
        )
    persons = dimension("person", answers.matrix.persons)
    dims, arguments = (persons, dimension("answer", answers.matrix.columns)), [parameters]
    if is_sampled:
        latents = dimension("latent", answers.likelihood.names)
        arguments.append(pm.Normal("latent_error", dims=(persons, latents)))
    pm.CustomDist(
        "answers",
        *arguments,
        dist=answers.random_given_errors if is_sampled else answers.random,
        logp=answers.logp,
        signature=answers.signature_given_errors if is_sampled else "(p)->(a)",
        class_name="HybridChoice",
        observed=without_imputation(answers.matrix.observed),
        dims=dims,
    )


def without_imputation(observed: Array) -> TensorVariable:
    """Wrap observed data so that PyMC passes their NaNs on to the likelihood.

    This relies on what PyMC does not document: it imputes the NaNs of an array, but takes a
    constant tensor as it is.
    """
    return pt.constant(observed)
