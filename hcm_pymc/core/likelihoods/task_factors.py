"""Merge the factors of each task into one, if their inputs involve task features.

The other kernels take inputs that are linear in the ordinary features. So the factors of a task,
such as the ranks of a ranking, become the inner factors of one that `kernels.factors.task_features`
evaluates. Its inputs are linear again: those of the task features, and the weight of each of their
products in each inner input.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Ints
from hcm_pymc.core.likelihoods.alike_factors import AlikeFactors, Shapes
from hcm_pymc.core.likelihoods.expansion import Expansion
from hcm_pymc.core.likelihoods.indexing import rank_within, starts
from hcm_pymc.core.likelihoods.terms import Terms, joined
from hcm_pymc.core.likelihoods.within_rules import within_rule
from hcm_pymc.kernels.factors import task_features as kernel
from hcm_pymc.kernels.factors.calling import WORK

_ERRORS = {"normal": kernel.NORMAL, "uniform": kernel.UNIFORM, "triangular": kernel.TRIANGULAR}
_LINKS = {"identity": kernel.IDENTITY, "exp": kernel.EXP, "positive part": kernel.POSITIVE_PART}
# The level of the rule within tasks by which the time is guessed.
_USUAL_LEVEL = 4


def with_task_features(
    expansion: Expansion, inner: Sequence[AlikeFactors], shapes: Shapes
) -> Iterator[AlikeFactors]:
    """Yield the merged factors of one outcome, or `inner` itself if it has no task features.

    Each observation gets one factor. Those with the same inner functions and shapes are alike.
    """
    codes = np.concatenate([[0], *(x.terms.feature for x in inner)])
    products = np.unique(codes // expansion.feature_count)
    if len(products) == 1:
        yield from inner
        return
    merger = _Merger(expansion, inner, products, shapes)
    observations = np.unique(np.concatenate([x.factors.observation for x in inner]))
    counts = [np.bincount(x.factors.observation, minlength=observations[-1] + 1) for x in inner]
    # How many factors of each kind an observation has.
    patterns, pattern = np.unique(np.transpose(counts)[observations], axis=0, return_inverse=True)
    for k, own in enumerate(patterns):
        yield merger.merged(observations[pattern == k], own)


class _Merger:
    """Merges the factors `inner`, whose terms have the `products` of `Expansion.products`."""

    def __init__(
        self, expansion: Expansion, inner: Sequence[AlikeFactors], products: Ints, shapes: Shapes
    ) -> None:
        self._expansion, self._inner, self._products = expansion, inner, products
        members = [expansion.products[p] for p in products]
        numbers = sorted({f for own in members for f in own})
        self._features = [expansion.task_inputs[f] for f in numbers]
        self._described = [
            [shapes.kind(x.factors.kernel), shapes.added(x.factors.shape), x.inputs] for x in inner
        ]
        forms, errors = list[int](), list[str]()
        for form, has_within, _, _ in self._features:
            forms += [_ERRORS[form.error], _LINKS[form.link], len(errors) if has_within else -1]
            errors += [form.error] * has_within
        self._nodes = len(within_rule(tuple(errors), _USUAL_LEVEL))
        self._inner_work = max(x.factors.work for x in inner)
        sizes = [WORK + self._inner_work, len(numbers), len(products), len(errors)]
        indptr = starts(np.array([len(own) for own in members])).tolist()
        indices = [numbers.index(f) for own in members for f in own]
        self._header = shapes.added([*sizes, shapes.rule(tuple(errors)), *forms, *indptr, *indices])

    def merged(self, observations: Ints, counts: Ints) -> AlikeFactors:
        """Make the factors of some observations, each of which has `counts` of the inner ones."""
        expansion, inner, products = self._expansion, self._inner, len(self._products)
        first_inner = starts(counts * [x.inputs for x in inner])
        size, first_weight = int(first_inner[-1]), kernel.INPUTS * len(self._features)
        inputs, person = first_weight + products * size, np.zeros(len(observations), dtype=int)
        first_row = inputs * np.arange(len(observations))
        terms = [
            x.terms(expansion.position, observations, first_row + kernel.INPUTS * f)
            for f, x in enumerate(self._features)
        ]
        shape = len(observations) * inputs, expansion.quantities.size
        log_scale = sparse.csr_array(shape)
        for alike, first in zip(inner, first_inner, strict=False):
            own = alike.factors.observation
            is_kept, outer = np.isin(own, observations), np.searchsorted(observations, own)
            person[outer[is_kept]] = alike.person[is_kept]
            # The row of each inner input's weight on the first product.
            start = inputs * outer + first_weight + first + alike.inputs * rank_within(own)
            target = (start[:, None] + np.arange(alike.inputs)).ravel()
            kept = np.repeat(is_kept, alike.inputs)
            old = alike.terms.take(kept[alike.terms.row])
            product, feature = np.divmod(old.feature, expansion.feature_count)
            row = target[old.row] + size * np.searchsorted(self._products, product)
            terms.append(Terms(row, feature, old.position, old.multiplier))
            if alike.log_scale is not None:
                rows = (target[kept] + size * np.arange(products)[:, None]).ravel()
                where = rows, np.tile(np.flatnonzero(kept), products)
                copies = sparse.csr_array((np.ones(len(rows)), where), (shape[0], len(kept)))
                log_scale += copies @ alike.log_scale
        present = [x for x, count in zip(inner, counts, strict=True) if count]
        described = np.repeat(self._described, counts, axis=0)
        factors = present[0].factors._replace(
            kernel=kernel.with_task_features,
            observation=observations,
            shape=(self._header, len(described), *described.ravel().tolist()),
            work=self._inner_work
            + kernel.WORK_OF_FEATURE * len(self._features)
            + products
            + 2 * size,
            dimension=max(x.factors.dimension for x in present),
        )
        name = present[0].outcome
        return AlikeFactors(name, factors, person, inputs, joined(terms), log_scale, self._nodes)
