"""The graph as an ordinary PyMC model: a variable for each block, and the observed answers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from hcm_pymc.arrays import Array
from hcm_pymc.design.design import Design
from hcm_pymc.core.parameters.blocks import Block
from hcm_pymc.core.parameters.transforms import Coordinates
from hcm_pymc.core.parameters.autodiff import Program, Scalar
from hcm_pymc.core.model import Graph
from hcm_pymc.core.likelihoods.base import Likelihood
from hcm_pymc.core.observed_matrix import AnswerSheet
from hcm_pymc.inference.starts.rough import rough_start
from hcm_pymc.ops.vector import CallbackOp, PersonOp, TapeOp

# PyMC jitters a start by up to 1 in transformed space. At this many standardised units to its
# one, the chains start well apart but with each latent the same way up.
_UNIT = 0.2


def _run(program: Program, *vectors: Any) -> Any:
    op: Any = TapeOp(len(program.outputs))
    return op(program.code, program.constants, program.outputs, pt.concatenate(vectors))[0]


def _random(function: Callable[..., Array], size: int, parameters: Any) -> Any:
    """Draw by ``function(parameters, rng)``, seeded from PyMC's own stream."""

    def draw(seed: Any, x: Array) -> tuple[Array, Array]:
        return function(x, np.random.default_rng(int(seed))).ravel(), np.zeros((size, 0))

    op: Any = CallbackOp(draw, size)
    return op(pm.Uniform.dist(0, 2.0**53), parameters)[0]


class BlockVariable(Transform):  # type: ignore[misc]
    """A block's prior, and the transform that keeps it within its constraints, fixed and tied.

    The one argument of the distribution is the vector of `Coordinates.parents`.
    """

    name = "standardised"

    def __init__(self, graph: Graph, block: Block) -> None:
        self.coordinates = own = Coordinates(graph.parameters, blocks=[block])
        self._labels, n, k = block.labels, len(block.labels), len(own.free)
        self._shape = () if block.coords is None else (n,)

        def constrain(x: Sequence[Scalar]) -> list[Scalar]:
            placed = own.constrain([_UNIT * u for u in x[:k]], x[k:])
            return [*map(placed.values.get, block.labels), placed.log_jacobian + k * np.log(_UNIT)]

        def on_values(method: Callable[..., Any]) -> Program:
            return Program(
                n + len(own.parents),
                lambda x: method(dict(zip(block.labels, x, strict=False)), x[n:]),
            )

        self._constrain = Program(k + len(own.parents), constrain)
        self._unconstrain = on_values(lambda *x: [u / _UNIT for u in own.unconstrain(*x)])
        self._log_prior = on_values(lambda *x: [own.log_prior(*x)])

    def _shaped(self, vector: Any) -> Any:
        return (
            pt.specify_shape(vector[: len(self._labels)], self._shape) if self._shape else vector[0]
        )

    def forward(self, value: Any, *inputs: Any) -> Any:
        """Go from the block to its free coordinates."""
        return _run(self._unconstrain, value.ravel(), _parents(inputs))

    def backward(self, value: Any, *inputs: Any) -> Any:
        """Go from the free coordinates to the block."""
        return self._shaped(_run(self._constrain, value, _parents(inputs)))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """Give the log Jacobian of `backward`."""
        return _run(self._constrain, value, _parents(inputs))[-1]

    def logp(self, value: Any, parents: Any) -> Any:
        """Give the log prior."""
        return _run(self._log_prior, value.ravel(), parents)[0]

    def random(self, parents: Any, size: Any) -> Any:
        """Draw from the prior."""
        return self._shaped(_random(self._draw, len(self._labels), parents))

    def _draw(self, parents: Array, rng: np.random.Generator) -> Array:
        values = self.coordinates.draw(rng, parents).values
        return np.array([values[label] for label in self._labels])


def _parents(inputs: Sequence[Any]) -> Any:
    """Pick the distribution's argument out from among its size and generator."""
    return next(x for x in inputs if getattr(x.type, "dtype", None) == "float64")


class Answers:
    """The distribution of the answer sheet, with one log-density a person."""

    given_signature = "(p),(l)->(a)"

    def __init__(self, graph: Graph, likelihood_of: Callable[[Design], Any]) -> None:
        self._graph, self.sheet, self._likelihood_of = (
            graph,
            AnswerSheet(graph.design),
            likelihood_of,
        )
        self.likelihood = likelihood_of(graph.design)
        self._latest = (self.sheet.observed.tobytes(), self.likelihood)

    def _likelihood(self, sheet: Array) -> Any:
        answers, likelihood = self._latest
        if sheet.tobytes() != answers:  # as after pm.observe
            likelihood = self._likelihood_of(self._graph.answered_with(self.sheet.read(sheet)))
            self._latest = (sheet.tobytes(), likelihood)
        return likelihood

    def _with_scores(self, sheet: Array, *arguments: Array) -> Any:
        return self._likelihood(sheet).with_scores(*arguments)

    def logp(self, value: Any, *arguments: Any) -> Any:
        """Give each person's log-likelihood, given the parameters and any sampled errors."""
        is_given = len(arguments) > 1
        op: Any = (
            PersonOp(self._with_scores)
            if is_given
            else CallbackOp(self._with_scores, len(self.sheet.persons))
        )
        return op(value, *arguments)[0]

    def random(self, parameters: Any, size: Any) -> Any:
        """Draw new latents and answers."""
        drawn = _random(self._draw, self.sheet.observed.size, parameters)
        return drawn.reshape(self.sheet.observed.shape)

    def random_given(self, parameters: Any, errors: Any, size: Any) -> Any:
        """Draw answers."""
        return self.random(pt.concatenate([parameters.ravel(), errors.ravel()]), size)

    def _draw(self, vector: Array, rng: np.random.Generator) -> Array:
        parameters, rest = np.split(vector, [len(self._graph.parameters.labels)])
        errors = rest.reshape(len(self.sheet.persons), -1) if len(rest) else None
        return self.sheet.write(self._graph.simulate(parameters, rng, errors))


class JointAnswers(Answers):
    """One log-density for the whole sheet, since each person's errors bear on the others."""

    given_signature = "(p),(n,l)->(n,a)"

    def _with_gradient(self, sheet: Array, vector: Array) -> tuple[Array, Array]:
        parameters, errors = np.split(vector, [len(self._graph.parameters.labels)])
        value, *slopes = self._likelihood(sheet).with_gradient(parameters, errors[:, None])
        return np.array([value]), np.concatenate(slopes, axis=None)[None]

    def logp(self, value: Any, *arguments: Any) -> Any:
        """Give the log-likelihood, given the parameters and the errors."""
        op: Any = CallbackOp(self._with_gradient, 1)
        return op(value, pt.concatenate([x.ravel() for x in arguments]))[0][0]


def _integrated(graph: Graph, typical: Array | None, design: Design) -> Likelihood:
    likelihood = graph.likelihood if design is graph.design else graph.likelihood_of(design)
    return (
        likelihood if typical is None else likelihood.suited(typical[0], around=list(typical[1:]))
    )


def build(graph: Graph, typical: Array | None) -> pm.Model:
    """Make the PyMC model. A rule of quadrature is suited to `typical`: the mode, then others."""
    is_sampled = graph.samples_latents
    answers = (JointAnswers if is_sampled and graph.spec.spatial else Answers)(
        graph, graph.augmented_of if is_sampled else partial(_integrated, graph, typical)
    )
    start = (
        rough_start(graph, use_priors=True)
        if typical is None
        else dict(zip(graph.parameters.labels, typical[0], strict=True))
    )
    coords = {"person": answers.sheet.persons, "answer": answers.sheet.columns}
    with pm.Model(coords=coords, model=None) as model:
        variables: list[Any] = []
        for block in graph.parameters.blocks:
            variables.append(_add_block(graph, block, variables, start).ravel())
        arguments = [pt.concatenate([np.zeros(0), *variables])]
        if is_sampled:
            model.add_coord("latent", answers.likelihood.names)
            arguments.append(pm.Normal("latent_error", dims=("person", "latent")))
        pm.CustomDist(
            "answers",
            *arguments,
            dist=answers.random_given if is_sampled else answers.random,
            logp=answers.logp,
            signature=answers.given_signature if is_sampled else "(p)->(a)",
            class_name="HybridChoice",
            # As a constant, its NaNs are left to the likelihood and not imputed by PyMC.
            observed=pt.constant(answers.sheet.observed),
            dims=("person", "answer"),
        )
    return model


def _add_block(graph: Graph, block: Block, earlier: list[Any], start: dict[str, float]) -> Any:
    prior = BlockVariable(graph, block)
    if block.coords is not None:
        pm.modelcontext(None).add_coord(block.dim, block.coords)
    dims = None if block.coords is None else (block.dim,)
    needed = [
        variable[[k for k, label in enumerate(other.labels) if label in prior.coordinates.parents]]
        for other, variable in zip(graph.parameters.blocks, earlier, strict=False)
        if set(other.labels) & set(prior.coordinates.parents)
    ]
    parents = pt.concatenate(needed) if needed else pt.constant(np.zeros(0))
    if not prior.coordinates.free:
        return pm.Deterministic(block.variable, prior.backward(np.zeros(0), parents), dims=dims)
    point = np.array([start[label] for label in block.labels])
    return pm.CustomDist(
        block.variable,
        parents,
        dist=prior.random,
        logp=prior.logp,
        support_point=lambda *_: pt.constant(point if dims else point[0], dtype="float64"),
        signature="(p)->(n)" if dims else "(p)->()",
        class_name="Coefficients" if type(block) is Block else type(block).__name__,
        default_transform=prior,
        dims=dims,
    )
