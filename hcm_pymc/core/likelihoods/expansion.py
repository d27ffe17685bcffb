"""Write each coefficient of a model as a sum of quantities times features of the latents.

The *quantities* q are all functions of the parameters that a likelihood needs: the parameters
themselves, cut points, variances, products of coefficients and so on. They are recorded once as a
`Program`, which then gives q and its derivatives. The values of any offsets follow them (see
`quantities`). Every input of a kernel is linear in q.

The vector t holds the latents that are integrated out or sampled. First come the attitudes, each as
its *own part*: its observed causes plus its error, without the paths from other attitudes. Then
come the independent standard normal variables behind the random coefficients. A *feature* is a
function of t (see `features`).

For example, a normal random coefficient of time, in the units of a fixed cost coefficient c, is
(c * mean) * 1 + (c * sd) * t[0]. That has two quantities and two features. `Expansion.terms`
multiplies such sums by the rows of a design matrix, which gives the terms of an index.
"""

import math
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from hcm_pymc.arrays import Ints
from hcm_pymc.core.likelihoods.class_sum import ClassSum
from hcm_pymc.core.likelihoods.features import Feature, FeatureSum
from hcm_pymc.core.likelihoods.quantities import Quantities, RowQuantities
from hcm_pymc.core.likelihoods.terms import Terms, joined
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.outcomes.representation import NONE, ONE, offsets_of
from hcm_pymc.core.parameters.autodiff import Program, Scalar, Step, exp, log
from hcm_pymc.core.parameters.blocks import Values
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.parameters.triangular import dot, precision
from hcm_pymc.core.structure.correlated_errors import CorrelatedErrors, weight_on_latent
from hcm_pymc.core.structure.latents import Structure
from hcm_pymc.design.design import Design
from hcm_pymc.spec.model import ModelSpec

# Names the weight of an attitude's error in the skew, as the factor of its offsets.
_SKEW = "skew weight"


class Expansion:
    """The quantities and features of a model's outcomes.

    Parameters
    ----------
    design, outcomes, parameters, spec
        The model.
    form : {"full", "nodes", "generative"}
        Which likelihood it is for. "full" is for the full and the pairwise one, and includes the
        errors' variances. "nodes" is for quadrature: each attitude is measured from its mean over
        the persons, so that one grid serves them all. "generative" is for sampled latents: skew is
        then a further half-normal element of t, where the other forms make it a weight on t's
        density.
    class_sum : ClassSum, optional
        The sum over latent classes.

    Attributes
    ----------
    quantities : Quantities
        Computes q from the parameters.
    program : Program
        Computes the shared quantities, which are all but the values of offsets.
    position : dict
        The position in q of each parameter and each named quantity. `offsets_of` names where the
        offsets of an outcome or a latent start. "<outcome> limits" is where that outcome's
        `own_limits` start, which the full likelihood appends to q.
    names : list of str
        The name of each element of t.
    attitudes : int
        How many of the first elements of t are attitudes.
    half_normal : list of int
        The elements of t that are half normal.
    powers : (nonlinear features, size) int
        The power of each element of t in each feature after 1 and t itself.
    rates : (exponential features, size) int
        The last features also have a factor exp(rate . t). These are the positions of the rates.
    precision, cholesky : (attitudes, attitudes) int
        The positions of the inverse of the correlation matrix of the attitudes' errors, and of that
        matrix's Cholesky factor.
    skew_weights : list of dict
        Skew multiplies the density of t by factors 2 Phi(w . errors). For each factor, this maps an
        element of t to the position of its weight in w.
    log_normaliser : int
        The position of the log of the constant in the normal density of t.
    """

    def __init__(
        self,
        design: Design,
        outcomes: Sequence[OutcomeModel],
        parameters: ParameterSet,
        spec: ModelSpec,
        form: str,
        class_sum: ClassSum | None = None,
    ) -> None:
        self.class_sum, self._fixed = class_sum, parameters.named(parameters.fixed)
        self.design, self.outcomes, self._parameters = design, outcomes, parameters
        self.structure = Structure(design.latents, spec.skewed).without_zeros(parameters.fixed)
        pairs = class_sum.pairs if class_sum else spec.correlate
        self.correlated = CorrelatedErrors(outcomes, pairs, self.structure)
        self.form, self.attitudes = form, len(design.latents)
        self.names: list[str] = list(design.latents)
        self.half_normal: list[int] = []
        self.skew_weights: list[dict[int, int]] = []
        # For each attitude, the positions of its skew weight times the coefficient of each cause.
        self._skew_slopes: list[list[int]] = []
        # These three are needed only while the program is recorded.
        self._recorded: list[Scalar] = []
        self._positions: dict[Hashable, int] = {}
        self._lognormal_rates: list[dict[int, Scalar]] = []
        self.program = Program(len(parameters.labels), self._record)
        rows = dict(self._row_quantities())
        self.quantities = Quantities(self.program, list(rows.values()), parameters.position)
        firsts = np.cumsum([self.quantities.shared, *(len(x.person) for x in rows.values())])
        self.position |= dict(zip(rows, firsts.tolist(), strict=False))
        limits = np.cumsum([self.quantities.size, *(x.own_limits for x in outcomes)])
        self.position |= {
            f"{x.name} limits": int(k) for x, k in zip(outcomes, limits, strict=False)
        }
        del self._recorded, self._positions, self._lognormal_rates

    @property
    def size(self) -> int:
        """The number of elements of t."""
        return len(self.names)

    def _position_of(self, x: Scalar) -> int:
        """Return the position of a value among the quantities, and add it if it is new."""
        key = ("step", x.number) if isinstance(x, Step) else float(x)
        if key not in self._positions:
            self._positions[key] = len(self._recorded)
            self._recorded.append(x)
        return self._positions[key]

    def _record(self, inputs: Sequence[Scalar]) -> list[Scalar]:
        """Return all quantities as expressions in the parameters `inputs`.

        `Program` calls this once. On the way it sets the attributes that say where each quantity
        stands.
        """
        values = self._parameters.named(dict(zip(self._parameters.labels, inputs, strict=True)))
        named = values | {ONE: 1.0} | self.correlated.quantities(values)
        for outcome in self.outcomes:
            is_joint = (
                self.form == "full" or outcome.is_rectangle or outcome.name in self.correlated
            )
            named |= outcome.variances(values) if is_joint else outcome.derived(values)
        self.position = {name: self._position_of(x) for name, x in named.items()}
        attitude_sums = self._expand_attitudes(values)
        sums = {x.name: self._expand_coefficients(x, values, attitude_sums) for x in self.outcomes}
        features = self._order_features(
            {f for own in sums.values() for total in own for f in total}
        )
        number = {feature: k for k, feature in enumerate(features)}
        # For each outcome, three arrays with an entry for each term of each coefficient: its column
        # of the design matrix, its feature, and the position of its weight.
        self._terms = {}
        for name, own in sums.items():
            terms = [
                (k, number[f], self._position_of(x))
                for k, s in enumerate(own)
                for f, x in s.items()
            ]
            self._terms[name] = np.array(terms, dtype=int).reshape(-1, 3).T

        self._record_density(values)
        return self._recorded

    def _row_quantities(self) -> Iterator[tuple[str, RowQuantities]]:
        """Yield the offsets of each outcome and attitude, under the name of their first position.

        An attitude's error is its own part less its causes. So its offsets are also needed times
        each weight on that error: those of skew, and those of errors that correlate with it.
        """
        one, everyone = self.position[ONE], np.arange(len(self.design.weights))
        for outcome in (x for x in self.outcomes if x.index.offsets):
            person = np.repeat(outcome.equation.person, outcome.index.width)
            yield offsets_of(outcome.name), RowQuantities(outcome.index, one, person)
        for a, (latent, causes) in enumerate(self.design.latents.items()):
            names = [weight_on_latent(x, latent) for x in self.correlated.endogenous]
            factors = {ONE: one} | {name: self.position[name] for name in names}
            factors |= {_SKEW: self.skew_weights[0][a]} if self._skew_slopes else {}
            for name, factor in factors.items() if causes.offsets else ():
                yield offsets_of(latent, name), RowQuantities(causes, factor, everyone)

    def _record_density(self, values: Values) -> None:
        """Record the quantities of the normal density of t."""
        factor = self.structure.cholesky(values, self.form == "generative")
        shape = (self.attitudes,) * 2
        square = [x for row in factor for x in [*row, *[0.0] * (self.attitudes - len(row))]]
        self.cholesky, self.precision = (
            np.array([self._position_of(x) for x in matrix], dtype=int).reshape(shape)
            for matrix in (square, precision(factor))
        )
        log_root = sum(log(row[-1]) for row in factor)
        self.log_normaliser = self._position_of(-log_root - self.size / 2 * math.log(2 * math.pi))

    def _expand_attitudes(self, values: Values) -> dict[str, FeatureSum]:
        """Write each attitude as a sum of features, and record the attitudes' skew."""
        structure, own = self.structure, {}
        for a, (name, causes) in enumerate(self.design.latents.items()):
            own[name] = FeatureSum({Feature((a,)): 1.0})
            if self.form == "nodes" and causes.terms:
                own[name][Feature()] = dot(
                    structure.slopes(name, values), causes.matrix.mean(axis=0)
                )
        if structure.skew and self.form == "generative":
            for name, label in structure.skew.items():
                own[name][Feature((self.size,))] = values[label]
            self.half_normal.append(self.size)
            self.names.append("latent skew")
        elif structure.skew:
            weights = structure.skew_weights(values)
            self.skew_weights.append({a: self._position_of(x) for a, x in enumerate(weights)})
            self._skew_slopes = [
                [self._position_of(weight * x) for x in structure.slopes(name, values)]
                for name, weight in zip(own, weights, strict=True)
            ]
        return structure.solved(own, values)

    def _expand_coefficients(
        self, outcome: OutcomeModel, values: Values, attitude_sums: dict[str, FeatureSum]
    ) -> list[FeatureSum]:
        """Write the coefficient of each column of `OutcomeModel.matrix` as a sum of features.

        The outcome's random coefficients are added to t on the way.
        """
        # If the class changes between tasks, each element of t must mean the same in all classes.
        is_generative = self.form == "generative" or bool(
            self.class_sum and self.class_sum.per_task
        )
        spread = outcome.tastes.spread(values, self._fixed, is_generative)
        self.names += [name for name in spread.names if name not in self.names]
        # The element of t that each of the outcome's own normal variables is.
        dimension = [self.names.index(name) for name in spread.names]
        self.half_normal += [dimension[a] for a in spread.half_normals]
        self.skew_weights += [
            {dimension[a]: self._position_of(x) for a, x in t.items()} for t in spread.skew_weights
        ]
        sums: list[FeatureSum] = []
        for name, k, latents in outcome.columns:
            mean = 0.0 if k is None else values[outcome.coefficients[k]]
            offset, weights = spread.terms.get(name, (None, {}))
            mean = mean if offset is None else mean + offset
            weights = {dimension[a]: x for a, x in weights.items()}
            if k in outcome.tastes.signs:
                # Lognormal: sign * exp(mean) is the quantity, and exp(weights . t) the feature.
                feature = (
                    Feature(lognormals=(len(self._lognormal_rates),)) if weights else Feature()
                )
                self._lognormal_rates.append(weights)
                sums.append(FeatureSum({feature: outcome.tastes.signs[k] * exp(mean)}))
            else:
                sums.append(
                    FeatureSum({Feature(): mean} | {Feature((a,)): x for a, x in weights.items()})
                )
            for latent in latents:
                sums[-1] = sums[-1] * attitude_sums[latent]
        if (cost := outcome.equation.cost) is not None:
            # In willingness-to-pay space, the cost coefficient multiplies all the others.
            sums = [x if k == cost else sums[cost] * x for k, x in enumerate(sums)]
        return sums

    def _order_features(self, used: set[Feature]) -> list[Feature]:
        """List the features as the kernels number them, and set `powers` and `rates`.

        The order is 1, the elements of t, the other products of those, and last the exponentials.
        """
        linear = [Feature(), *(Feature((a,)) for a in range(self.size))]
        nonlinear = sorted(used - set(linear), key=lambda feature: feature[::-1])
        powers = [[f.variables.count(a) for a in range(self.size)] for f in nonlinear]
        rates = [
            [
                self._position_of(sum(self._lognormal_rates[g].get(a, 0.0) for g in f.lognormals))
                for a in range(self.size)
            ]
            for f in nonlinear
            if f.lognormals
        ]
        self.powers, self.rates = (
            np.array(x, dtype=np.intp).reshape(len(x), self.size) for x in (powers, rates)
        )
        return linear + nonlinear

    def terms(
        self, outcome: OutcomeModel, observation: Ints, plus: ArrayLike, minus: ArrayLike
    ) -> Terms:
        """Return the terms of the index `plus` less the index `minus` of some observations.

        The arguments are those of `OutcomeModel.contrast`.
        """
        column, feature, position = self._terms[outcome.name]
        matrix = outcome.contrast(observation, plus, minus)
        shape = (matrix.shape[1], len(column))
        # `copies` repeats each column of the matrix for each term of its coefficient.
        copies = sparse.csr_array((np.ones(len(column)), (column, np.arange(len(column)))), shape)
        entries = (matrix @ copies).tocoo()
        found = [Terms(entries.row, feature[entries.col], position[entries.col], entries.data)]
        for sign, side in ((1.0, plus), (-1.0, minus)) if outcome.offsets else ():
            which = np.broadcast_to(side, observation.shape)
            row = np.flatnonzero(which != NONE)
            index_row = observation[row] * outcome.index.width + which[row]
            first = self.position[offsets_of(outcome.name)]
            found.append(Terms.constant(row, first + index_row, sign))
        return joined(found) if len(found) > 1 else found[0]

    def coefficient_terms(self, outcome: OutcomeModel) -> Ints:
        """Return the (3, terms) column, feature and position in q of each coefficient's terms."""
        return self._terms[outcome.name]

    def count_features(self, outcome: OutcomeModel) -> int:
        """Count the features other than 1 that enter an outcome."""
        return len(set(self._terms[outcome.name][1]) - {0})

    def means(self, persons: Ints) -> list[sparse.csr_array]:
        """Return for each attitude the (persons, quantities) map to the mean of its own part."""
        positions = [[self.position[x] for x in own] for own in self.structure.labels.values()]
        return self._cause_maps(persons, positions, ONE)

    def _cause_maps(
        self, persons: Ints, positions: list[list[int]], factor: str
    ) -> list[sparse.csr_array]:
        """Return for each attitude the map to its causes times the quantities at `positions`.

        Its offsets times the quantity named `factor` are added.
        """
        maps = []
        for (name, causes), own in zip(self.design.latents.items(), positions, strict=True):
            matrix = causes.matrix[persons].toarray()
            if self.form == "nodes":
                matrix -= causes.matrix.mean(axis=0)
            maps.append(sparse.csr_array(matrix) @ self.selector(np.array(own, dtype=int)))
            if causes.offsets:
                maps[-1] += self.selector(self.position[offsets_of(name, factor)] + persons)
        return maps

    def skew_terms(self, persons: Ints) -> list[Terms]:
        """Return the terms of w . errors for each of `skew_weights`, with a row for each person."""
        found, rows = [], np.arange(len(persons))[:, None]
        for weights in self.skew_weights:
            parts = np.broadcast_arrays(
                rows, 1 + np.array(list(weights)), list(weights.values()), 1.0
            )
            found.append(Terms(*(part.ravel() for part in parts)))
        if self._skew_slopes:  # an attitude's error is its own part less its mean
            means = sparse.coo_array(sum(self._cause_maps(persons, self._skew_slopes, _SKEW)))
            found[0] = joined([found[0], Terms.constant(means.row, means.col, -means.data)])
        return found

    def selector(self, positions: Ints) -> sparse.csr_array:
        """Return the sparse matrix that takes q to ``q[positions].ravel()``."""
        count = np.size(positions)
        where = (np.arange(count), np.ravel(positions))
        return sparse.csr_array((np.ones(count), where), (count, self.quantities.size))
