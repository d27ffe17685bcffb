"""The covariance of the normal errors of a task's utilities, in its three forms.

Under "iid" each error has variance 1/2, so that a difference has variance 1. Under "diagonal" each
alternative but the base has an sd of its own. Under "full" the base has no error, and the others'
errors are their differences from it, with any correlations and a first variance of 1.
"""

import math
from collections.abc import Sequence

from hcm_pymc.core.parameters.autodiff import Scalar
from hcm_pymc.core.parameters.blocks import Block, Parameter, Positive, Values
from hcm_pymc.core.parameters.correlations import Correlations
from hcm_pymc.core.parameters.triangular import correlation_cholesky
from hcm_pymc.spec.prior import Prior

# Of the base under "diagonal", and of all under "iid": so that a difference has variance 1.
_SD = math.sqrt(0.5)
_CORRELATION = 0.5  # of two such differences from one base


class ProbitErrors:
    """The parameters of that covariance for one outcome. `kind` names the form."""

    def __init__(self, name: str, kind: str, alternatives: Sequence[object]) -> None:
        self._name, self.kind, self._names = name, kind, [str(x) for x in alternatives]
        self._free = self._names[{"iid": len(alternatives), "diagonal": 1, "full": 2}[kind] :]
        self._correlated = self._names[1:] if kind == "full" else []

    def blocks(self) -> list[Block]:
        """Make the free sds, and the correlations."""
        variable, size = f"{self._name}_error_sd", 1.0 if self.kind == "full" else _SD
        prior = Prior("Gamma", alpha=3, beta=2 / size)
        sds = [Parameter(f"{variable}[{x}]", "utility sd", prior, scale=size) for x in self._free]
        unreflected = [""] * len(self._correlated)
        return [
            Positive(variable, self._free, sds),
            Correlations(
                f"{self._name}_error_corr",
                self._correlated,
                unreflected,
                role="utility correlation",
            ),
        ]

    def independent(self) -> dict[str, float]:
        """Give, by label, the values at which the covariance is that of "iid"."""
        sds, correlations = self.blocks()
        return {p.label: p.scale for p in sds.parameters} | dict.fromkeys(
            correlations.labels, _CORRELATION
        )

    def sds(self, values: Values) -> list[Scalar]:
        """Give each alternative's sd, which under "full" means nothing for the base."""
        fixed = 1.0 if self.kind == "full" else _SD
        return [
            values[f"{self._name}_error_sd[{x}]"] if x in self._free else fixed for x in self._names
        ]

    def root(self, values: Values) -> list[list[Scalar]]:
        """Give a square root of the covariance, a row an alternative, without trailing zeros."""
        names, sds = self._names, self.sds(values)
        if self.kind != "full":
            return [[*[0.0] * j, sd] for j, sd in enumerate(sds)]
        factor = correlation_cholesky(
            len(names) - 1,
            lambda j, i: values[f"{self._name}_error_corr[{names[j + 1]}, {names[i + 1]}]"],
        )
        return [[], *([sd * x for x in row] for sd, row in zip(sds[1:], factor, strict=True))]
