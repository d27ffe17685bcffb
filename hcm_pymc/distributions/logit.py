"""The multinomial and the nested logit: choices among the available alternatives.

Unlike ``pm.Categorical``, they work in logs throughout. An alternative that is unavailable, or very
unlikely, then leaves the gradient finite.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from hcm_pymc.distributions.base import Distribution, Parameters
from hcm_pymc.distributions.observed import ObservedValues
from hcm_pymc.distributions.tails import LOG_ZERO, log_sum_exp, picked
from hcm_pymc.errors import SpecificationError
from hcm_pymc.ops.mvncd import as_float


def by_alternative(
    name: str, utility: TensorLike, available: TensorLike | None, **others: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """Give utility and available as tensors, if they and the `others` end in the same axis."""
    utility = as_float(utility)
    if available is None:
        available = pt.ones((utility.type.shape[-1] or utility.shape[-1]) if utility.ndim else 1)
    given = {"utility": utility, "available": as_float(available), **others}
    shapes = {key: x.type.shape for key, x in given.items()}
    if not all(shapes.values()) or len({x[-1] for x in shapes.values()} - {None}) > 1:
        raise SpecificationError(
            f"{name} needs the alternatives on the last axis of {' and '.join(given)}, but the "
            f"shapes are {', '.join(f'{key} {shape}' for key, shape in shapes.items())}."
        )
    return utility, given["available"]


def with_gumbel_errors(
    utility: TensorVariable, available: TensorVariable, size: TensorVariable
) -> TensorVariable:
    """Draw utilities, with -inf for the unavailable alternatives. `size` counts tasks."""
    mean = pt.switch(available, utility, 0.0)
    shape = (*size, mean.shape[-1]) if isinstance(size, TensorVariable) else None
    return pt.switch(available, pm.Gumbel.dist(mean, 1.0, size=shape), -np.inf)


def _of_choice(
    value: TensorVariable, log_probabilities: TensorVariable, available: TensorVariable
) -> TensorVariable:
    """Pick the chosen alternative's log-probability, or -inf if it is not on offer."""
    return pt.switch(picked(available, value), picked(log_probabilities, value), -np.inf)


class MultinomialLogit(Distribution):
    """A choice among J alternatives, with probabilities in proportion to exp(utility).

    The value is the position of the chosen alternative, counted from 0.

    Parameters
    ----------
    utility : (..., J)
        The systematic utility of each alternative.
    available : (..., J) of 0 and 1, optional
        Which alternatives are on offer; by default all.

    Examples
    --------
    >>> choice = MultinomialLogit.dist(utility=[0.0, 0.0, 5.0], available=[1, 1, 0])
    >>> print(np.exp(pm.logp(choice, 1).eval()).round(6))
    0.5
    """

    signature = "(j),(j)->()"

    @staticmethod
    def parameters(utility: TensorLike, available: TensorLike | None = None) -> Parameters:
        """Check the arguments, and fill in the default."""
        return by_alternative("MultinomialLogit", utility, available), {}

    @staticmethod
    def check(observed: ObservedValues, *tensors: TensorVariable, **options: object) -> None:
        """Refuse a choice that is no available alternative."""
        observed.check_choices(utility=tensors[0], available=tensors[1])

    @staticmethod
    def logp(
        value: TensorVariable, utility: TensorVariable, available: TensorVariable
    ) -> TensorVariable:
        """Return the chosen utility less the logsum."""
        offered = pt.switch(available, utility, LOG_ZERO)
        return _of_choice(value, offered, available) - log_sum_exp(offered)

    @staticmethod
    def random(
        utility: TensorVariable, available: TensorVariable, size: TensorVariable
    ) -> TensorVariable:
        """Take the highest drawn utility."""
        return with_gumbel_errors(utility, available, size).argmax(axis=-1)

    @staticmethod
    def typical(utility: TensorVariable, available: TensorVariable) -> TensorVariable:
        """Take the highest systematic utility."""
        return pt.switch(available, utility, -np.inf).argmax(axis=-1)


class NestedLogit(Distribution):
    """A choice among J alternatives in M nests, which may overlap (cross-nested logit).

    With the allocations a and the logsum parameters l, alternative j has the weight
    ``(a[m, j] exp(utility[j])) ** (1 / l[m])`` within nest m. A nest's own weight is the sum of
    those, to the power l[m]. The value is the position of the chosen alternative, counted from 0.

    Parameters
    ----------
    utility : (..., J)
        The systematic utility of each alternative.
    logsums : (..., M)
        The parameter of each nest. With all at 1, the model is the multinomial logit.
    allocation : (..., M, J)
        The share of each alternative that is in each nest. Each column adds up to 1.
    available : (..., J) of 0 and 1, optional
        Which alternatives are on offer; by default all.

    Examples
    --------
    Two buses that differ only in their colour share what one would get:

    >>> choice = NestedLogit.dist([0, 0, 0], logsums=[1, 1e-6], allocation=[[1, 0, 0], [0, 1, 1]])
    >>> np.exp(pm.logp(choice, [0, 1, 2]).eval()).round(3)
    array([0.5 , 0.25, 0.25])
    """

    signature = "(j),(m),(m,j),(j)->()"

    @staticmethod
    def parameters(
        utility: TensorLike,
        logsums: TensorLike,
        allocation: TensorLike,
        available: TensorLike | None = None,
    ) -> Parameters:
        """Check the arguments, and fill in the default."""
        logsums, allocation = as_float(logsums), as_float(allocation)
        utility, available = by_alternative(
            "NestedLogit", utility, available, allocation=allocation
        )
        nests = [*logsums.type.shape[-1:], *allocation.type.shape[-2:-1]]
        if len(nests) < 2 or len(set(nests) - {None}) > 1:
            raise SpecificationError(
                "NestedLogit needs logsums as (..., nests) and allocation as (..., nests, "
                f"alternatives), but their shapes are {logsums.type.shape} and "
                f"{allocation.type.shape}."
            )
        return (utility, logsums, allocation, available), {}

    @staticmethod
    def check(observed: ObservedValues, *tensors: TensorVariable, **options: object) -> None:
        """Refuse a choice that is no available alternative."""
        observed.check_choices(utility=tensors[0], available=tensors[3])

    @staticmethod
    def logp(value: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        """Return the log-probability of the chosen alternative."""
        logp = _of_choice(value, _nested_log_probabilities(*parameters), parameters[-1])
        return pt.switch((parameters[1] > 0).all(axis=-1), logp, -np.inf)

    @staticmethod
    def random(
        utility: TensorVariable,
        logsums: TensorVariable,
        allocation: TensorVariable,
        available: TensorVariable,
        size: TensorVariable,
    ) -> TensorVariable:
        """Draw from the probabilities, as a logit whose utilities are their logs."""
        logs = _nested_log_probabilities(utility, logsums, allocation, available)
        return MultinomialLogit.random(logs, available, size)

    @staticmethod
    def typical(*parameters: TensorVariable) -> TensorVariable:
        """Take the likeliest alternative."""
        return _nested_log_probabilities(*parameters).argmax(axis=-1)


def _nested_log_probabilities(
    utility: TensorVariable,
    logsums: TensorVariable,
    allocation: TensorVariable,
    available: TensorVariable,
) -> TensorVariable:
    """Give the (..., J) logs of the sum over nests of P(nest) P(alternative | nest)."""
    # Both are (..., M, J).
    is_member = (allocation > 0) & (available[..., None, :] > 0)
    allocated = utility[..., None, :] + pt.log(pt.switch(allocation > 0, allocation, 1.0))
    within = pt.switch(is_member, allocated / logsums[..., None], LOG_ZERO)
    totals = log_sum_exp(within)
    inclusive = pt.switch(is_member.any(axis=-1), logsums * totals, LOG_ZERO)
    of_nest = inclusive - log_sum_exp(inclusive)[..., None]
    return log_sum_exp(within - totals[..., None] + of_nest[..., None], axis=-2)
