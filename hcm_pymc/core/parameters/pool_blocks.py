"""The blocks of random effects, of their sds and of their correlations. `pools` makes them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

from hcm_pymc.core.parameters.autodiff import Scalar
from hcm_pymc.core.parameters.blocks import Block, Bounds, Parameter, Values
from hcm_pymc.core.parameters.correlations import Correlations
from hcm_pymc.core.parameters.triangular import Triangle, correlation_cholesky, dot, solve
from hcm_pymc.spec.prior import Prior

SD_ROLES = ("group sd", "spline sd")


@dataclass(frozen=True)
class Pooled(Parameter):
    """A random effect, or a correlation of two. `sds` has the label of its sd, or of their two."""

    sds: tuple[str, ...] = ()


def _is_zero(x: Scalar) -> bool:
    """Tell whether a value is the number 0, as a fixed one may be, and not a recorded step."""
    return isinstance(x, float) and x == 0


class Covariance(NamedTuple):
    """The labels that give the covariance of the effects of one level.

    Attributes
    ----------
    variable : str
        The variable of the correlations.
    names, sds : tuple of str
        The name of each effect's pool, and the label of its sd.
    """

    variable: str
    names: tuple[str, ...]
    sds: tuple[str, ...]

    @property
    def correlations(self) -> dict[tuple[int, int], str]:
        """The label of the correlation of each two effects, by their positions in order."""
        pairs = combinations(enumerate(self.names), 2)
        return {(j, i): f"{self.variable}[{a}, {b}]" for (j, a), (i, b) in pairs}

    def cholesky(self, values: Values, among: Sequence[int] | None = None) -> Triangle:
        """Give the Cholesky factor of the covariance of all the effects, or of those `among`."""
        kept, labels = range(len(self.sds)) if among is None else among, self.correlations
        factor = correlation_cholesky(len(kept), lambda j, i: values[labels[kept[j], kept[i]]])
        return [[values[self.sds[k]] * x for x in row] for k, row in zip(kept, factor, strict=True)]


class PoolSds(Block):
    """The sds of some pools, each with a gamma prior whose mean is twice its entry of `units`.

    The prior vanishes at 0, which keeps a posterior mode off that boundary. `names` has for each
    pool its name, and another by which the analyst may mean it.
    """

    def __init__(
        self, variable: str, role: str, names: Sequence[tuple[str, str]], units: Sequence[float]
    ) -> None:
        parameters = [
            Parameter(f"{variable}[{x}]", role, Prior("Gamma", alpha=2, beta=1 / unit), scale=unit)
            for (x, _), unit in zip(names, units, strict=True)
        ]
        super().__init__(variable, [x for x, _ in names], parameters)
        self.families = {f"{variable}[{y}]": [f"{variable}[{x}]"] for x, y in names if x != y}

    def bounds(self, k: int, values: Values) -> Bounds:
        """Give a lower bound of 0. An sd may be fixed there."""
        if _is_zero(values.get(self.labels[k])):
            return Bounds()
        return super().bounds(k, values)._replace(lower=0.0)


class PoolCorrelations(Block):
    """The correlations of several covariances, each matrix with an LKJ prior.

    `latents` has, by the label of an sd, the latents that its effects multiply.
    """

    def __init__(
        self, covariances: Sequence[Covariance], latents: Mapping[str, tuple[str, ...]]
    ) -> None:
        parameters: list[Parameter] = []
        coords, self._places = list[object](), list[tuple[Block, int]]()
        for covariance in covariances:
            matrix = Correlations(covariance.variable, covariance.names)
            for k, (p, pair) in enumerate(zip(matrix.parameters, matrix.pairs, strict=True)):
                sds = tuple(covariance.sds[j] for j in pair)
                signed_by = tuple(name for sd in sds for name in latents[sd])
                role = "group correlation"
                parameters.append(
                    Pooled(p.label, role, p.prior, p.described, 1, signed_by, sds=sds)
                )
                self._places.append((matrix, k))
            coords += matrix.coords or ()
        super().__init__(covariances[0].variable, coords, parameters)

    def bounds(self, k: int, values: Values) -> Bounds:
        """Give the interval of a correlation within its own matrix."""
        matrix, place = self._places[k]
        return matrix.bounds(place, values)


class Effects(Block):
    """Random effects. Each is normal, given the earlier ones of its level that it correlates with.

    `vectors` has, by the label of an effect, those of all that correlate with it, itself included,
    and their covariance.
    """

    def __init__(
        self,
        variable: str,
        coords: Sequence[str],
        parameters: list[Parameter],
        vectors: Mapping[str, tuple[Sequence[str], Covariance]],
    ) -> None:
        super().__init__(variable, coords, parameters)
        self._vectors = [vectors[label] for label in self.labels]
        covariances = dict.fromkeys(x for _, x in self._vectors)
        self.depends = [y for x in covariances for y in (*x.sds, *x.correlations.values())]

    def bounds(self, k: int, values: Values) -> Bounds:
        """Give effect k's conditional mean as its shift, and its conditional sd as its gain."""
        labels, covariance = self._vectors[k]
        place = labels.index(self.labels[k])
        earlier = [j for j in range(place) if not _is_zero(values[covariance.sds[j]])]
        if not earlier:
            return Bounds(gain=values[covariance.sds[place]])
        *factor, own = covariance.cholesky(values, [*earlier, place])
        normals = solve(factor, [values[labels[j]] for j in earlier])
        return Bounds(shift=dot(own, normals), gain=own[-1])
