"""The records from which `factor_layout` builds a table: like factors, and their shapes."""

from collections.abc import Sequence
from typing import NamedTuple

from scipy import sparse

from hcm_pymc.arrays import Ints
from hcm_pymc.core.likelihoods.terms import Terms
from hcm_pymc.core.outcomes.representation import Factors
from hcm_pymc.kernels.factors.calling import FactorFunction
from hcm_pymc.kernels.mvncd import methods

# The rough time in one lane for each element of a factor's scratch space.
_SECONDS_PER_WORK = 1e-9


class AlikeFactors(NamedTuple):
    """Factors with one function and one shape.

    Attributes
    ----------
    outcome : str
        The name under which a sum over classes knows them.
    factors : Factors
        Their function, shape and observations. Its description of the inputs is not read.
    person : (factors,) int
    inputs : int
        How many inputs each has.
    terms : Terms
        Their inputs. Input i of factor p is the row ``p * inputs + i``.
    log_scale : sparse (factors * inputs, quantities), optional
        The log of a scale that multiplies each input.
    calls : int
        How often each evaluates a factor of its `dimension` or its `work`.
    """

    outcome: str
    factors: Factors
    person: Ints
    inputs: int
    terms: Terms
    log_scale: sparse.csr_array | None = None
    calls: int = 1

    def seconds(self, mvncd: str) -> float:
        """Guess the time that the function takes in one lane."""
        dimension, work = self.factors.dimension, _SECONDS_PER_WORK * self.factors.work
        own = methods.seconds_per_problem(mvncd, dimension) if dimension else work
        return self.calls * float(own)


class Shapes:
    """Collects the functions, the shapes and the rules within tasks of a `FactorTable`."""

    def __init__(self) -> None:
        self.kinds: dict[FactorFunction, int] = {}
        self.rules: dict[tuple[str, ...], int] = {}
        # The first two are left for `FactorTable.kernel_arguments`.
        self.numbers: list[float] = [0.0, 0.0]

    def kind(self, function: FactorFunction) -> int:
        """Give the number of a function."""
        return self.kinds.setdefault(function, len(self.kinds))

    def rule(self, errors: tuple[str, ...]) -> int:
        """Give the number of the rule for some errors of a task."""
        return self.rules.setdefault(errors, len(self.rules))

    def added(self, shape: Sequence[int]) -> int:
        """Add a shape, and give its position."""
        self.numbers += shape
        return len(self.numbers) - len(shape)
