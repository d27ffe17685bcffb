"""Each coefficient as a sum of features of the latents, times functions of the parameters.

The coordinates t are the attitudes' own parts and then the tastes' standard normal errors.
The functions of the parameters, called quantities, come from one recorded program, and every input
of a kernel is linear in them.
"""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Ints
from hcm_pymc.design.design import Design
from hcm_pymc.core.parameters.blocks import Values
from hcm_pymc.core.structure.correlated_errors import CorrelatedErrors
from hcm_pymc.core.parameters.autodiff import Program, Scalar, Step, exp, log
from hcm_pymc.core.structure.latents import Structure
from hcm_pymc.core.likelihoods.features import Feature, Sum
from hcm_pymc.core.likelihoods.class_sum import Mixing
from hcm_pymc.core.outcomes.index import OutcomeModel
from hcm_pymc.core.outcomes.representation import ONE
from hcm_pymc.core.parameters.parameter_set import Parameters
from hcm_pymc.core.parameters.triangular import dot, precision
from hcm_pymc.spec.model import ModelSpec

T = TypeVar("T")


class Terms(NamedTuple):
    """Matrix entries ``factor * quantities[position] * features[feature]``."""

    row: Ints
    feature: Ints
    position: Ints
    factor: Any


def joined(parts: Sequence[T]) -> T:
    """Put arrays after each other, or named tuples of such things."""
    given: Any = parts
    if not isinstance(given[0], tuple):
        return cast("T", np.concatenate(given))
    return type(parts[0])(*map(joined, zip(*given, strict=True)))


class Expansion:
    """The features and quantities of some outcomes, in one of three forms.

    Under "nodes" an attitude is measured from its mean over the persons, so that one grid serves
    them all. Under "generative" skew has coordinates of its own. "full" adds the variances.

    Attributes
    ----------
    names : list of str
        One for each coordinate.
    position : dict
        Where each parameter and each named quantity stands among the quantities. The limits that
        are an answer's own follow them all.
    powers : (features past the coordinates, coordinates) int
    growths : (the last features, coordinates) int
        The positions of their growths.
    precision, factor : (attitudes, attitudes) int
        Those of the inverse of the attitudes' correlations, and of their Cholesky factor.
    tilts : list of dict
        Coordinate -> position, for each factor 2 Phi(weights . errors) on the density of t.
    log_normaliser : int
        That of the log of the constant in the normal density of t.
    """

    def __init__(
        self,
        design: Design,
        outcomes: Sequence[OutcomeModel],
        parameters: Parameters,
        spec: ModelSpec,
        form: str,
        mixing: Mixing | None = None,
    ) -> None:
        self.mixing, self._fixed = mixing, parameters.named(parameters.fixed)
        self.design, self.outcomes, self._parameters = design, outcomes, parameters
        self.structure = Structure(design.latents, spec.skewed).without_zeros(parameters.fixed)
        pairs = mixing.pairs if mixing else spec.correlate
        self.correlated = CorrelatedErrors(outcomes, pairs, self.structure)
        self.form, self.located = form, len(design.latents)
        self.names: list[str] = list(design.latents)
        self.halves: list[int] = []
        self.tilts: list[dict[int, int]] = []
        self._leans: list[list[int]] = []  # the attitudes' tilt, times each one's slopes
        self._recorded: list[Scalar] = []
        self._places: dict[Hashable, int] = {}
        self._growths: list[dict[int, Scalar]] = []
        self.program = Program(len(parameters.labels), self._record)
        limits = np.cumsum([len(self.program.outputs), *(x.own_limits for x in outcomes)])
        self.position |= {
            f"{x.name} limits": int(k) for x, k in zip(outcomes, limits, strict=False)
        }
        del self._recorded, self._places, self._growths

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.names)

    def _place(self, x: Scalar) -> int:
        key = ("step", x.number) if isinstance(x, Step) else float(x)
        if key not in self._places:
            self._places[key] = len(self._recorded)
            self._recorded.append(x)
        return self._places[key]

    def _record(self, inputs: Sequence[Scalar]) -> list[Scalar]:
        values = self._parameters.named(dict(zip(self._parameters.labels, inputs, strict=True)))
        named = values | {ONE: 1.0} | self.correlated.quantities(values)
        for outcome in self.outcomes:
            is_joint = (
                self.form == "full" or outcome.is_rectangle or outcome.name in self.correlated
            )
            named |= outcome.variances(values) if is_joint else outcome.derived(values)
        self.position = {name: self._place(x) for name, x in named.items()}
        attitudes = self._attitudes(values)
        sums = {x.name: self._coefficients(x, values, attitudes) for x in self.outcomes}
        features = self._order({f for own in sums.values() for total in own for f in total})
        number = {feature: k for k, feature in enumerate(features)}
        self._terms = {}
        for name, own in sums.items():
            terms = [
                (k, number[f], self._place(x)) for k, s in enumerate(own) for f, x in s.items()
            ]
            self._terms[name] = np.array(terms, dtype=int).reshape(-1, 3).T

        factor, shape = (
            self.structure.factor(values, self.form == "generative"),
            (self.located,) * 2,
        )
        square = [x for row in factor for x in [*row, *[0.0] * (self.located - len(row))]]
        self.factor, self.precision = (
            np.array([self._place(x) for x in matrix], dtype=int).reshape(shape)
            for matrix in (square, precision(factor))
        )
        log_root = sum(log(row[-1]) for row in factor)
        self.log_normaliser = self._place(-log_root - self.size / 2 * math.log(2 * math.pi))
        return self._recorded

    def _attitudes(self, values: Values) -> dict[str, Sum]:
        structure, own = self.structure, {}
        for a, (name, causes) in enumerate(self.design.latents.items()):
            own[name] = Sum({Feature((a,)): 1.0})
            if self.form == "nodes" and causes.terms:
                own[name][Feature()] = dot(
                    structure.slopes(name, values), causes.matrix.mean(axis=0)
                )
        if structure.skew and self.form == "generative":
            for name, label in structure.skew.items():
                own[name][Feature((self.size,))] = values[label]
            self.halves.append(self.size)
            self.names.append("latent skew")
        elif structure.skew:
            weights = structure.tilt(values)
            self.tilts.append({a: self._place(x) for a, x in enumerate(weights)})
            self._leans = [
                [self._place(weight * x) for x in structure.slopes(name, values)]
                for name, weight in zip(own, weights, strict=True)
            ]
        return structure.solved(own, values)

    def _coefficients(
        self, outcome: OutcomeModel, values: Values, attitudes: dict[str, Sum]
    ) -> list[Sum]:
        """Expand the coefficient of each column of `OutcomeModel.matrix`."""
        # If the class changes between tasks, each coordinate must mean the same in all classes.
        plain = self.form == "generative" or bool(self.mixing and self.mixing.per_task)
        spread = outcome.tastes.spread(values, self._fixed, plain)
        self.names += [name for name in spread.names if name not in self.names]
        place = [self.names.index(name) for name in spread.names]
        self.halves += [place[a] for a in spread.halves]
        self.tilts += [{place[a]: self._place(x) for a, x in t.items()} for t in spread.tilts]
        sums: list[Sum] = []
        for name, k, latents in outcome.columns:
            mean = 0.0 if k is None else values[outcome.coefficients[k]]
            offset, weights = spread.terms.get(name, (None, {}))
            mean, weights = (
                mean if offset is None else mean + offset,
                {place[a]: x for a, x in weights.items()},
            )
            if k in outcome.tastes.signs:
                feature = Feature(growths=(len(self._growths),)) if weights else Feature()
                self._growths.append(weights)
                sums.append(Sum({feature: outcome.tastes.signs[k] * exp(mean)}))
            else:
                sums.append(Sum({Feature(): mean} | {Feature((a,)): x for a, x in weights.items()}))
            for latent in latents:
                sums[-1] = sums[-1] * attitudes[latent]
        if (cost := outcome.equation.cost) is not None:
            sums = [x if k == cost else sums[cost] * x for k, x in enumerate(sums)]
        return sums

    def _order(self, used: set[Feature]) -> list[Feature]:
        """Put the features in the kernel's order, and describe those past the coordinates."""
        linear = [Feature(), *(Feature((a,)) for a in range(self.size))]
        further = sorted(used - set(linear), key=lambda feature: feature[::-1])
        powers = [[f.coordinates.count(a) for a in range(self.size)] for f in further]
        growths = [
            [
                self._place(sum(self._growths[g].get(a, 0.0) for g in f.growths))
                for a in range(self.size)
            ]
            for f in further
            if f.growths
        ]
        self.powers, self.growths = (
            np.array(x, dtype=np.intp).reshape(len(x), self.size) for x in (powers, growths)
        )
        return linear + further

    def terms(self, outcome: OutcomeModel, matrix: sparse.csr_array) -> Terms:
        """Multiply rows of an outcome's design matrix by its coefficients."""
        column, feature, position = self._terms[outcome.name]
        shape = (matrix.shape[1], len(column))
        copies = sparse.csr_array((np.ones(len(column)), (column, np.arange(len(column)))), shape)
        entries = (matrix @ copies).tocoo()
        return Terms(entries.row, feature[entries.col], position[entries.col], entries.data)

    def coordinates_of(self, outcome: OutcomeModel) -> int:
        """Count the features other than 1 that enter an outcome."""
        return len(set(self._terms[outcome.name][1]) - {0})

    def means(self, persons: Ints) -> list[sparse.csr_array]:
        """Give, for each attitude, the map from the quantities to its means for some persons."""
        places = [[self.position[x] for x in own] for own in self.structure.labels.values()]
        return self._of_causes(persons, places)

    def _of_causes(self, persons: Ints, places: list[list[int]]) -> list[sparse.csr_array]:
        maps = []
        for causes, own in zip(self.design.latents.values(), places, strict=True):
            matrix = causes.matrix[persons].toarray()
            if self.form == "nodes":
                matrix -= causes.matrix.mean(axis=0)
            maps.append(sparse.csr_array(matrix) @ self.picking(np.array(own, dtype=int)))
        return maps

    def tilted(self, persons: Ints) -> list[Terms]:
        """Give the argument of each tilt's Phi, with a row for each of some persons."""
        found, rows = [], np.arange(len(persons))[:, None]
        for tilt in self.tilts:
            parts = np.broadcast_arrays(rows, 1 + np.array(list(tilt)), list(tilt.values()), 1.0)
            found.append(Terms(*(part.ravel() for part in parts)))
        if self._leans:  # an attitude's error is its own part less its mean
            means = sparse.coo_array(sum(self._of_causes(persons, self._leans)))
            found[0] = joined([found[0], Terms(means.row, 0 * means.row, means.col, -means.data)])
        return found

    def picking(self, positions: Ints) -> sparse.csr_array:
        """Give the matrix that picks some of the quantities."""
        count = np.size(positions)
        where = (np.arange(count), np.ravel(positions))
        return sparse.csr_array((np.ones(count), where), (count, len(self.program.outputs)))
