"""Make the parameters that latent classes add to a model.

`ClassBlock` repeats a block of the pooled model for the owners that `sharing` finds.
`membership_blocks` makes the parameters of the criteria that decide the class.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.parameters.autodiff import Scalar
from hcm_pymc.core.parameters.blocks import Block, Bounds, Derived, Parameter, Polynomial, Values
from hcm_pymc.core.parameters.coefficients import negated
from hcm_pymc.core.parameters.correlations import Correlations
from hcm_pymc.core.parameters.pool_blocks import Pooled
from hcm_pymc.core.structure.agent_effects import agent_correlations
from hcm_pymc.design.formulas.terms import Term
from hcm_pymc.spec.classes import MEMBERSHIP
from hcm_pymc.spec.prior import Prior

# For one class, the label of each parameter of the model without classes; None if it lacks it.
Labels = Mapping[str, str | None]


def class_label(block: Block, k: int, owner: str) -> str:
    """Give the label of a parameter for the class or level that owns it; "" owns a shared one."""
    return f"{block.variable}[{_coord(block, k, owner)}]" if owner else block.labels[k]


def _coord(block: Block, k: int, owner: str) -> object:
    """Give the coordinate, in its PyMC variable, of one owner's copy of a block's parameter k."""
    if block.coords is None:
        return owner
    return f"{block.coords[k]} | {owner}" if owner else block.coords[k]


class _OfClass(Mapping[str, Scalar]):
    """One class's values so far, by the labels of the pooled model. One that it lacks is 0."""

    def __init__(self, view: Labels, values: Values) -> None:
        self._view, self._values = view, values

    def __getitem__(self, label: str) -> Scalar:
        return 0.0 if (own := self._view[label]) is None else self._values[own]

    def __iter__(self) -> Iterator[str]:
        return (label for label in self._view if label in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)


class ClassBlock(Block):
    """The copies of a block's parameters for all classes, each bounded as within its own class.

    Parameters
    ----------
    block : Block
        The block of the pooled model.
    owners : sequence of sequences
        For each class, the owner of each of the block's parameters; "" if it is shared, and None if
        the class lacks it.
    labels : sequence of dict
        For each class, a label of the pooled model -> the class's own label, or None.
    by_class : bool
        Whether the copies are listed class by class, or else term by term. The shared parameters
        come first either way.
    """

    def __init__(
        self,
        block: Block,
        owners: Sequence[Sequence[str | None]],
        labels: Sequence[Labels],
        by_class: bool,
    ) -> None:
        self._block = block
        read = [*block.labels, *block.depends, *(x for p in block.parameters for x in p.depends)]
        # A view maps the pooled labels that the block reads to those of one class. Each copy, keyed
        # by (parameter, owner), gets the distinct views of the classes that use it.
        views: dict[tuple[int, str], dict[int, Labels]] = {}
        of_class = [{x: label_of.get(x, x) for x in read} for label_of in labels]
        for own, view in zip(owners, of_class, strict=True):
            number = of_class.index(view)
            for k, owner in enumerate(own):
                if owner is not None:
                    views.setdefault((k, owner), {})[number] = view
        self._entries = sorted(views, key=lambda x: (bool(x[1]), 0 if by_class else x[0]))
        self._views = [list(views[entry].values()) for entry in self._entries]
        used = sorted({number for each in views.values() for number in each})
        self.depends = [x for number in used for x in of_class[number].values() if x]
        lacking = [list(label_of.values()).count(None) for label_of in labels]
        parameters, families = [], {x: list[str]() for x in block.labels}
        for place, (k, owner) in enumerate(self._entries):
            p, label = block.parameters[k], class_label(block, k, owner)
            latents = tuple(label if x == p.label else x for x in p.latents)
            if isinstance(p, Pooled):
                # Shared effects have one distribution: that of the class which ignores the fewest.
                users = (c for c, own in enumerate(owners) if own[k] == owner)
                c = min(users, key=lacking.__getitem__)
                sds = tuple(str(labels[c][x]) for x in p.sds)
                p = replace(p, sds=sds, described=p.described.replace(p.sds[0], sds[0]))
                self._views[place] = [of_class[c]]
            parameters.append(replace(p, label=label, centre=[], latents=latents))
            families[p.label].append(label)
        self.families = {name: own for name, own in families.items() if own and own != [name]}
        self.families |= {
            k: [y for x in own for y in families[x]] for k, own in block.families.items()
        }
        is_scalar = block.coords is None and not self.families
        coords = None if is_scalar else [_coord(block, *entry) for entry in self._entries]
        super().__init__(block.variable, coords, parameters)

    def bounds(self, k: int, values: Values) -> Bounds:
        """Bound the copy k as its first class does, and centre it on the mean over its classes.

        Classes that read the same parameters count once, and a parameter that one lacks is 0.
        """
        each_bounds = [
            self._block.bounds(self._entries[k][0], _OfClass(view, values))
            for view in self._views[k]
        ]
        return each_bounds[0]._replace(
            shift=sum(bounds.shift for bounds in each_bounds) / len(each_bounds)
        )


def membership_blocks(
    criteria: Sequence[OutcomeModel], latent_means: Mapping[str, Derived], correlated: bool
) -> tuple[list[Block], dict[str, str]]:
    """Make the parameters of the criteria, and the aliases of their correlations.

    Those of the errors are the last block. An alias maps the name that `CorrelatedErrors` has for
    one of them to its label.
    """
    blocks = [block for criterion in criteria for block in criterion.blocks(latent_means)]
    if criteria and criteria[0].index.width > 2:
        terms = [x for x in criteria[0].index.terms if x.effect is None and not x.is_offset]
        _make_exchangeable(blocks[0], terms, criteria[0].equation.levels[0])
    if criteria and (partners := criteria[0].equation.partners):
        blocks.append(agent_correlations(partners))
    names = [x.name for x in criteria if correlated]
    short = [name.removeprefix(f"{MEMBERSHIP}_") for name in names]
    block = Correlations(
        f"{MEMBERSHIP}_corr", short, [""] * len(names), role="criteria correlation"
    )
    aliases = (f"error_corr[{a}, {b}]" for a, b in combinations(names, 2))
    return [*blocks, block], dict(zip(aliases, block.labels, strict=True))


def _make_exchangeable(block: Block, terms: Sequence[Term], base: Hashable) -> None:
    """Correlate the priors of a term's coefficients by 1/2, so that the base is not special.

    Given the k earlier classes, the base included, each is normal about their mean.
    """
    earlier: dict[str, list[Parameter]] = {}
    in_base = {term.generic_name for term in terms if term.alternative == base}
    for place, (p, term) in enumerate(zip(block.parameters, terms, strict=True)):
        if term.generic_name in in_base:
            continue
        others = earlier.setdefault(term.generic_name, [])
        k = 1 + len(others)
        # How far each earlier class's coefficient lies from its own centre. The base's is 0.
        deviations: Polynomial = [
            x for q in others for x in [(1.0, (q.label,)), *negated(q.centre)]
        ]
        prior = Prior("Normal", mu=0, sigma=p.prior.arguments["sigma"] * np.sqrt((k + 1) / (2 * k)))
        centre = [*p.centre, *((weight / k, labels) for weight, labels in deviations)]
        described = p.described + ", about the earlier classes" * bool(others)
        block.parameters[place] = replace(p, prior=prior, centre=centre, described=described)
        others.append(p)
