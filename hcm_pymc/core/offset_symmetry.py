"""Find the parameters of formulas and of ``terms=`` whose signs change with those of some latents.

To reflect a latent, its own offsets must change sign, and so must whatever multiplies it without a
coefficient: `slope` in ``np.exp(slope * thrift)``, or ``c * time`` in an offset(). Those are the
analyst's own functions, so nothing says how. But they often change sign with some of their
variables, as a Gaussian process does with its basis coefficients. This module finds those by trial,
for `symmetry`.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, combinations, islice
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.parameters import priors
from hcm_pymc.core.parameters.blocks import FORMULA_ROLE
from hcm_pymc.core.parameters.transforms import ParameterTransform
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation, Index
from hcm_pymc.design.offsets import Offset

_MOST_TRIALS = 256


class _Piece(NamedTuple):
    """A function `at` the parameters `labels`, and the `sign` that a reflection must give it."""

    at: Callable[[Mapping[str, float]], Array | float]
    labels: frozenset[str]
    sign: float


def equations_in(design: Design) -> list[Equation]:
    """List the equations of a design's outcomes, and of any criteria of membership."""
    criteria = design.class_units.criteria if design.class_units else ()
    return [*design.equations.values(), *criteria]


def _total(offsets: Sequence[Offset], values: Mapping[str, float]) -> Array | float:
    return sum(x.at(values) for x in offsets) if offsets else 1.0


def _piece(offsets: Sequence[Offset], sign: float) -> _Piece:
    """Describe the sum of some offsets. Without any it is a fixed column, which no sign changes."""
    labels = frozenset(label for x in offsets for label in x.function.labels)
    return _Piece(partial(_total, offsets), labels, sign)


def _pieces(design: Design, latents: Collection[str]) -> Iterator[_Piece]:
    """Yield all that depends on the analyst's parameters, or must change sign without any."""

    def signs(index: Index, k: int) -> set[float]:
        return {(-1.0) ** sum(x in latents for x in own) for own in index.terms[k].products}

    def of_index(index: Index, sign: float, known: Collection[int]) -> Iterator[_Piece]:
        """Yield the offsets, which get `sign`, and the columns. The `known` have no coefficient."""
        yield from [_piece(index.offsets, sign)] if index.offsets else ()
        for k in {*known, *(x.term for x in index.varying if x.term is not None)}:
            own = [x for x in index.varying if x.term == k]
            yield from (_piece(own, x) for x in (signs(index, k) if k in known else [1.0]))

    for name, index in design.latents.items():
        yield from of_index(index, -1.0 if name in latents else 1.0, ())
    for equation in equations_in(design):
        exponents = [id(x.index) for x in equation.index.exponents]
        for index in (x for x in equation.indices if id(x) not in exponents):
            yield from of_index(index, 1.0, [k for k, x in enumerate(index.terms) if x.is_offset])
    for _, index, labels in (x for own in equations_in(design) for x in own.index.exponents):
        yield from of_index(index, 1.0, [k for k, label in enumerate(labels) if label is None])
        for k, label in ((k, x) for k, x in enumerate(labels) if x):
            yield from (_Piece(itemgetter(label), frozenset([label]), x) for x in signs(index, k))


def negating_labels(core: ModelCore, latents: Collection[str], use_priors: bool) -> set[str] | None:
    """Give the labels to negate, or None if no set of whole variables will do.

    Negating them must give each piece its sign, and leave the prior as it was. That is checked at
    one random point, where it would not hold by chance. The default prior of a name in
    ``parameters=`` does not count, since a starting value should not decide a latent's sign.
    """
    parameters, pieces = core.parameters, list(_pieces(core.design, latents))
    if not (odd := [x for x in pieces if x.sign < 0]):
        return set()
    transform = ParameterTransform(parameters, use_priors)
    drawn = transform.constrain(np.random.default_rng(0).normal(0, 0.3, len(transform.free)))
    point = np.array([drawn.values[label] for label in parameters.labels])
    of_formulas = {p.label for p in parameters if p.role == FORMULA_ROLE}

    def negated(labels: Collection[str]) -> Array:
        return np.where([x in labels for x in parameters.labels], -point, point)

    def log_prior(own: Array) -> float:
        joint = sum(x.with_gradient(own)[0] for x in parameters.joint_terms(use_priors))
        return float(transform.log_prior(parameters.values(own)) + joint)

    def keeps_prior(labels: set[str]) -> bool:
        given = [parameters.priors.get(x) for x in labels & of_formulas if use_priors]
        return all(priors.is_symmetric(x, labels) for x in given if x) and _is_close(
            log_prior(negated(labels - of_formulas)), log_prior(point)
        )

    def solution(wanted: Sequence[_Piece], trials: Iterator[set[str]]) -> set[str] | None:
        """Find the first trial that negates the `wanted` pieces, and keeps those that must stay."""
        before = parameters.values(point)
        for labels in islice(trials, _MOST_TRIALS):
            after = parameters.values(negated(labels))
            checked = [*wanted, *(x for x in pieces if x.sign > 0 and x.labels & labels)]
            is_right = all(_is_close(x.at(after), x.sign * x.at(before)) for x in checked)
            if is_right and keeps_prior(labels):
                return labels
        return None

    def subsets(wanted: Sequence[_Piece]) -> Iterator[set[str]]:
        """Yield sets of the variables that some pieces read: none, each, all, and then the rest."""
        read = {label for x in wanted for label in x.labels}
        variables = [x.labels for x in parameters.blocks if read.intersection(x.labels)]
        sizes = dict.fromkeys([0, 1, len(variables), *range(len(variables))])
        return (set(chain(*x)) for size in sizes for x in combinations(variables, size))

    with np.errstate(all="ignore"):
        # The pieces seldom share parameters, so the union of their own solutions usually serves.
        each = [solution([x], subsets([x])) for x in odd]
        if any(x is None for x in each):
            return None
        return solution(odd, chain([set[str]().union(*filter(None, each))], subsets(odd)))


def _is_close(x: Array | float, y: Array | float) -> bool:
    return bool(np.allclose(x, y, rtol=1e-9, atol=1e-12, equal_nan=True))
