"""Ordered probit and logit: level k is the answer when cut[k - 1] < index + error < cut[k].

The error is standard normal or standard logistic, times ``sd / scale``. Only an item that has the
cut points of another has an sd, and only ``scale=`` gives a scale.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.outcomes.conditional import Conditional, Given
from hcm_pymc.core.outcomes.ordinal_checks import check_scale_identified
from hcm_pymc.core.outcomes.ordinal_parameters import OrdinalParameters
from hcm_pymc.core.outcomes.properties import NORMALISED
from hcm_pymc.core.outcomes.representation import (
    NONE,
    ONE,
    Factors,
    Linear,
    Rows,
    constant,
    independent_errors,
    side_by_side,
)
from hcm_pymc.core.outcomes.scale import (
    check_scale,
    distinct_scales,
    has_plain_scale,
    inverse_scales,
)
from hcm_pymc.core.parameters.autodiff import Scalar, log
from hcm_pymc.core.parameters.blocks import (
    Values,
)
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.structure.latents import Structure
from hcm_pymc.design.equation import Equation
from hcm_pymc.errors import DataError, show
from hcm_pymc.kernels.factors.ordered import ordered_logit, ordered_probit
from hcm_pymc.kernels.truncated import FAR

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

# Each distinct row of the covariates of a scale or of the gaps has quantities of its own, and the
# scores need the derivative of each person's likelihood in each quantity.
MOST_ROWS = 500


def without_empty_levels(equation: Equation) -> Equation:
    """Drop the levels that nobody gave, and renumber the answers. The reader warns of those."""
    given = np.flatnonzero(equation.counts)
    answers = np.where(np.isnan(equation.answers), np.nan, np.searchsorted(given, equation.answers))
    return replace(equation, answers=answers, levels=tuple(equation.levels[k] for k in given))


class OrdinalModel(OrdinalParameters):
    """An ordinal or a binary outcome."""

    # The shared cut points tell any sd, so the answers tell no more of the latents than without it.
    error_scale = NORMALISED

    @property
    def is_normal(self) -> bool:
        """Whether the link is probit, and any scale takes few enough values given the data."""
        return (
            self.spec.has_normal_error
            and has_plain_scale(self.equation)
            and len(distinct_scales(self.equation)[0]) <= MOST_ROWS
        )

    def draw(self, index: Array, values: Values, rng: np.random.Generator) -> Array:
        """Add an error to each index, and find its level."""
        return self.simulate(index, values, {}, rng)

    def simulate(
        self,
        index: Array,
        values: Values,
        latents: Mapping[str, Array],
        rng: np.random.Generator,
        errors: Array | None = None,
    ) -> Array:
        """Divide each error by its scale, add it to the index, and find the level."""
        if errors is None:
            draw = rng.standard_normal if self.spec.has_normal_error else rng.logistic
            errors = draw(size=index.shape) * self.error_sds(values)[0]
        if self.log_scale:
            log_scale = self.log_scale.at(values, latents, self.equation.person)
            errors = errors * np.exp(-log_scale)[:, None]
        return self.answer((index + errors)[:, 0], values)

    def answer(self, propensity: Array, values: Values) -> Array:
        """Count the cut points below each propensity."""
        cuts = [multiplier * values.get(name, 1.0) for name, multiplier in self.cuts]
        return np.searchsorted(cuts, propensity).astype(float)

    def cut_points(self, given: Given) -> "TensorVariable":
        """Give the cut points as a tensor, with a row for each observation if they differ."""
        return given.tensor([k * given.values[name] if k else 0.0 for name, k in self.cuts])

    def _scaled_cut_points(self, given: Given) -> "TensorVariable":
        """Multiply the cut points by any scale, as the index of `given` is."""
        cuts, scale = self.cut_points(given), given.scale
        return cuts if scale is None else cuts * scale[..., None]

    def limits_from_data(self, given: Given) -> "TensorVariable | None":
        """Give the cut points on either side of each answer. A missing one counts as the lowest."""
        import pytensor.tensor as pt

        if given.scale is None and not self.gaps:
            return None
        cuts, level = self._scaled_cut_points(given), np.nan_to_num(self.equation.answers)
        sides, last = level[:, None].astype(int) + np.array([-1, 0]), len(self.equation.levels) - 2
        beyond = np.select([sides < 0, sides > last], [-np.inf, np.inf])
        row = np.arange(len(level))[:, None] * (cuts.ndim - 1)
        return pt.atleast_2d(cuts)[row, sides.clip(0, last)] + beyond

    def distribution(self, given: Given) -> Conditional:
        """Give the ordered probit or logit, with the arguments "eta" and "cutpoints"."""
        from hcm_pymc.distributions import OrderedLogit, OrderedProbit

        eta, cuts = given.index[:, 0], self._scaled_cut_points(given)
        sd = given.error_sd(self.error_sds(given.values)[0])
        if self.spec.has_normal_error:
            found = Conditional(OrderedProbit, {"eta": eta}, {"sigma": sd})
        else:
            eta, cuts = (eta / sd, cuts / sd) if self.sd else (eta, cuts)
            found = Conditional(OrderedLogit, {"eta": eta})
        return found.with_tensor("cutpoints", cuts, 1)

    def check(self, parameters: ParameterSet, structure: Structure) -> None:
        """Check the scale. The reader has warned of levels that nobody gave."""
        check_scale(self)
        check_scale_identified(self, parameters, self.spec.shares_cuts)

    def for_checks(self) -> OutcomeModel:
        """Leave out the levels that nobody gave, whose cut points would count as separation."""
        if not self.spec.has_free_cuts:  # other answers may inform them
            return self
        given = without_empty_levels(self.equation)
        if len(given.levels) == 1:
            answer = self.equation.codes[int(self.equation.counts.argmax())]
            raise DataError(
                f"Every answer to {show(self.name)} is {show(answer)}, so it says nothing of its "
                "predictors or its cut points. Check the column, or take it out of the model."
            )
        return OrdinalModel(given)

    def cut_sets(self, position: Mapping[str, int]) -> tuple[Linear, Ints]:
        """Give the (sets, cut points) distinct sets, and the set that each observation has."""
        names, multipliers = zip(*self.cuts, strict=True)
        sets = Linear(np.array([[position[name] for name in names]]), np.array(multipliers))
        return sets, np.zeros(len(self.equation.person), dtype=int)

    def rows(self, position: Mapping[str, int]) -> Rows:
        """Bound the propensity of each answer by the cut points on either side of its level."""
        answered, (cuts, which) = self.equation.answered, self.cut_sets(position)
        level = self.equation.answers[answered].astype(int)
        # With -inf and inf added at the ends, level k lies between columns k and k + 1.
        places = np.pad(cuts.position, [(0, 0), (1, 1)], constant_values=position[ONE])
        multipliers = np.array([-np.inf, *cuts.multiplier, np.inf])
        lower, upper = (
            Linear(places[which[answered], k], multipliers[k]) for k in (level, level + 1)
        )
        return Rows(answered, 0, NONE, lower, upper)

    def derived(self, values: Values) -> dict[str, Scalar]:
        """Give the log of any sd."""
        return {f"{self.name} log sd": log(values[self.sd])} if self.sd else {}

    def factors(self, position: Mapping[str, int]) -> list[Factors]:
        """Describe the probability that each propensity lies between its cut points."""
        rows = self.rows(position)
        kernel = ordered_probit if self.spec.has_normal_error else ordered_logit
        places, multipliers = side_by_side(constant(0.0, position), rows.lower, rows.upper)
        offset = Linear(places, np.clip(multipliers, -FAR, FAR))
        factors = Factors(
            kernel, rows.observation, [0, NONE, NONE], NONE, offset, scales_offset=True
        )
        if self.sd:
            log_scale = Linear(np.array(position[f"{self.name} log sd"]), np.array(-1.0))
            factors = factors._replace(log_scale=log_scale)
        return [factors]

    def variances(self, values: Values) -> dict[str, Scalar]:
        """Give the variance of the error at each distinct scale, under the probit link."""
        (sd,) = self.error_sds(values)
        factors = inverse_scales(self, values) if self.is_normal else []
        return {f"{self.name} variance {k}": sd * sd * x * x for k, x in enumerate(factors)}

    def covariance(self, rows: Rows, position: Mapping[str, int]) -> tuple[Ints, Linear]:
        """Give every row an independent error, with the variance of its scale."""
        scales, which = distinct_scales(self.equation)
        places = np.array([position[f"{self.name} variance {k}"] for k in range(len(scales))])
        return independent_errors(rows, places[which[rows.observation]])

    def error_sds(self, values: Values) -> list[Scalar]:
        """Give the sd of a normal error where the scale is 1, or the factor on a logistic one."""
        return [values[self.sd] if self.sd else 1.0]
