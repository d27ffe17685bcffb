"""Say which terms or pools of random effects each parameter of an outcome is about.

``shared=``, ``ignore=`` and the ``terms=`` of criteria name terms, and `sharing` finds from these
which parameters they mean.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

from hcm_pymc.core.latent_class.copies import indices_in, names_of_term
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.parameters.blocks import Block
from hcm_pymc.core.parameters.pools import Pool
from hcm_pymc.design.formulas.spelling import respelled
from hcm_pymc.design.formulas.terms import Term
from hcm_pymc.spec.classes import Classes, ClassSpec, Rule
from hcm_pymc.spec.protocols import Protocol, Utility


def pool_names(outcome: str, pool: Pool) -> set[str]:
    """Give the names by which ``shared=`` can mean a pool of random effects."""
    variables = {f"{outcome}_{pool.kind}_{x}" for x in ("sd", "effect")}
    # A spline goes with its line, which the name of its variable means too.
    own = {pool.group} if pool.group else pool.term.variables
    return {outcome, pool.name, pool.sd} | variables | own | pool.term.aliases


def pools_by_label(outcome: OutcomeModel) -> dict[str, list[Pool]]:
    """Give, for each random effect, sd and correlation, its pool and all that correlate with it."""
    found, by_sd = dict[str, list[Pool]](), {x.sd: x for x in outcome.pools.all}
    for columns, covariance in outcome.pools.vectors:
        labels = [outcome.coefficients[k] for k in columns]
        labels += [*covariance.sds, *covariance.correlations.values()]
        found |= {label: [by_sd[x] for x in covariance.sds] for label in labels}
    return found


def predictors_by_label(outcome: OutcomeModel) -> dict[str, list[Term]]:
    """Give the predictor that each coefficient in the mean of a taste multiplies."""
    means = outcome.tastes.means.values()
    return {k: [y] for x in means for k, y in zip(x.labels, x.index.terms, strict=True) if k}


def terms_by_label(outcome: OutcomeModel) -> dict[str, list[Term]]:
    """Give the terms that each coefficient, and each parameter of a taste or pool, is about."""
    terms, tastes, scale = outcome.index.terms, outcome.tastes, outcome.equation.scale
    found = {label: [term] for label, term in zip(outcome.coefficients, terms, strict=True)}
    found |= {x: [y] for x, y in zip(outcome.scales, scale.terms if scale else (), strict=True)}
    found |= {x.sd: [x.term] for x in outcome.pools.all}
    for covariance in outcome.pools.covariances:
        for pair, label in covariance.correlations.items():
            found[label] = [found[covariance.sds[j]][0] for j in pair]
    found |= {label: [taste.of] for label, taste in tastes.of_label.items()}
    return found | {tastes.correlation(a, b): [a.of, b.of] for a, b in combinations(tastes.all, 2)}


def with_known_names(
    spec: ClassSpec,
    classes: Classes,
    outcomes: Sequence[OutcomeModel],
    blocks: Mapping[str, Sequence[Block]],
) -> tuple[ClassSpec, Classes]:
    """Space the names in ``shared=``, ``ignore=`` and ``terms=`` as the model does."""
    terms = (term for x in outcomes for index in indices_in(x.equation) for term in index.terms)
    labels = {label for own in blocks.values() for block in own for label in block.labels}
    valid = labels.union(*map(names_of_term, terms))

    def spelled(names: Iterable[str]) -> tuple[str, ...]:
        return tuple(respelled(name, valid) for name in names)

    def protocol(given: Protocol) -> Protocol:
        return replace(given, ignore=spelled(given.ignore)) if isinstance(given, Utility) else given

    rules: list[Rule] = [
        protocol(rule) if isinstance(rule, Protocol) else {k: protocol(x) for k, x in rule.items()}
        for rule in classes.rules
    ]
    governed = {criterion: spelled(names) for criterion, names in classes.terms.items()}
    return replace(spec, shared=spelled(spec.shared)), classes._replace(rules=rules, terms=governed)
