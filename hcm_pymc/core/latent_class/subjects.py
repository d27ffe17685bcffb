"""Say which terms or pools of random effects each parameter of an outcome is about.

``shared=``, ``ignore=`` and the ``terms=`` of criteria name terms, and `sharing` finds from these
which parameters they mean.
"""

from itertools import combinations

from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.parameters.pools import Pool
from hcm_pymc.design.formulas.terms import Term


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
