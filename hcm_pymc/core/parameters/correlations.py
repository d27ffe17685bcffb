"""Blocks whose entries together make a correlation matrix, which is valid for any coordinates."""

from collections.abc import Mapping, Sequence
from itertools import combinations

from hcm_pymc.core.parameters.blocks import Block, Parameter, Room, Values
from hcm_pymc.core.parameters.autodiff import Scalar, sqrt
from hcm_pymc.core.parameters.triangular import correlation_factor, dot, solve
from hcm_pymc.spec.prior import Prior

_LKJ_ETA = 2


class Skews(Block):
    """Correlations with a further normal, with beta priors of a given shape.

    `latents` gives, for each coordinate, what reflects it. If those are `orthogonal`, the squares
    of the skews add up to less than 1.
    """

    def __init__(
        self, variable: str, latents: Mapping[str, str], shape: float = 2, orthogonal: bool = False
    ) -> None:
        prior, self._orthogonal = Prior("Beta", alpha=shape, beta=shape), orthogonal
        described = "{} on what the others leave" if orthogonal else "{} on (-1, 1)"
        parameters = [
            Parameter(f"{variable}[{coord}]", "skew", prior, described, latents=(latent,))
            for coord, latent in latents.items()
        ]
        super().__init__(variable, list(latents), parameters)

    def room(self, k: int, values: Values) -> Room:
        """Bound it on both sides."""
        others = [values[x] for x in self.labels if x in values and x != self.labels[k]]
        half = sqrt(1.0 - dot(others, others)) if self._orthogonal else 1.0
        return Room(-half, half, -half, 2.0 * half)


class Correlations(Block):
    """The entries above the diagonal of a correlation matrix, with the LKJ prior.

    Given the entries before it, each has an interval that keeps the matrix positive definite.
    Its place in that interval is a partial correlation, and independent beta densities on
    those make the density of Lewandowski, Kurowicka and Joe.

    `latents` says what reflects each name. `skews` holds the label of its skew, or None; the
    matrix then stays positive definite with the skews as a further row.
    """

    def __init__(
        self,
        variable: str,
        names: Sequence[str],
        latents: Sequence[str] | None = None,
        skews: Sequence[str | None] = (),
        role: str = "correlation",
    ) -> None:
        self.pairs, latents = list(combinations(range(len(names)), 2)), latents or names
        self._skews, self.depends = skews, [label for label in skews if label]
        coords = [f"{names[j]}, {names[i]}" for j, i in self.pairs]
        parameters = []
        for (j, i), coord in zip(self.pairs, coords, strict=True):
            shape = _LKJ_ETA + (len(names) - 2 - j) / 2
            prior, described = Prior("Beta", alpha=shape, beta=shape), f"LKJ(eta={_LKJ_ETA})"
            label, pair = f"{variable}[{coord}]", (latents[j], latents[i])
            parameters.append(Parameter(label, role, prior, described, latents=pair))
        super().__init__(variable, coords, parameters)

    def room(self, k: int, values: Values) -> Room:
        """Carry the Cholesky factor as far as entry k. The skews are its column -1."""
        factor = {(i, -1): values[x] if x else 0.0 for i, x in enumerate(self._skews)}

        def product(i: int, j: int, columns: int) -> Scalar:
            return sum(factor[i, c] * factor[j, c] for c in range(-bool(self.depends), columns))

        for (j, i), label in zip(self.pairs[:k], self.labels, strict=False):
            factor[i, j] = (values[label] - product(i, j, j)) / sqrt(1.0 - product(j, j, j))
        j, i = self.pairs[k]
        middle = product(i, j, j)
        half = sqrt((1.0 - product(i, i, j)) * (1.0 - product(j, j, j)))
        return Room(middle - half, middle + half, middle - half, 2.0 * half)


class SomeCorrelations(Block):
    """Chosen entries of a correlation matrix whose others are 0.

    Given the rows above it, a row keeps the matrix valid inside an ellipsoid around 0. Each chosen
    entry may lie anywhere in its shadow, from where the row's later ones can still get inside.
    The names start with the `latents`, whose own correlations are `given` by earlier labels.
    """

    def __init__(
        self,
        variable: str,
        names: Sequence[str],
        pairs: Sequence[Sequence[str]],
        latents: Sequence[str],
        given: Mapping[tuple[str, str], str],
    ) -> None:
        places = {tuple(sorted(map(names.index, pair), reverse=True)) for pair in pairs}
        self._places = sorted(places)
        self._given = {(names.index(b), names.index(a)): x for (a, b), x in given.items()}
        self._given = self._given if any(names[j] in latents for _, j in places) else {}
        self.depends = list(self._given.values())
        coords = [f"{names[j]}, {names[i]}" for i, j in self._places]
        prior, described = Prior("Beta", alpha=2, beta=2), "{} on what the others leave"
        reflected = [(names[j],) * (names[j] in latents) for _, j in self._places]
        parameters = [
            Parameter(f"{variable}[{coord}]", "error correlation", prior, described, latents=own)
            for coord, own in zip(coords, reflected, strict=True)
        ]
        super().__init__(variable, coords, parameters)

    def room(self, k: int, values: Values) -> Room:
        """Regress it on the row's earlier entries, given that those which are not chosen are 0."""
        row, column = self._places[k]
        known = {place: values[x] for place, x in zip(self._places[:k], self.labels, strict=False)}
        known |= {place: values[label] for place, label in self._given.items()}
        chosen = [j for i, j in self._places if i == row]
        zeros = sorted({x for place in known if place[0] < row for x in place} - set(chosen))
        used = [*zeros, *chosen[: chosen.index(column) + 1]]
        factor = correlation_factor(
            len(used), lambda j, i: known.get((max(used[i], used[j]), min(used[i], used[j])), 0.0)
        )
        earlier = solve(factor[:-1], [known.get((row, j), 0.0) for j in used[:-1]])
        middle, half = dot(factor[-1], earlier), factor[-1][-1] * sqrt(1.0 - dot(earlier, earlier))
        return Room(middle - half, middle + half, middle - half, 2.0 * half)
