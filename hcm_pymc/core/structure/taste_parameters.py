"""The parameters of an outcome's random coefficients, with their default priors.

Each is scaled to the typical size of its coefficient's location, which is 1 if that is a log. The
prior of a uniform or triangular spread gives the coefficient the sd that a normal one would have.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

from hcm_pymc.core.parameters.blocks import Block, Derived, Parameter, Polynomial
from hcm_pymc.core.parameters.coefficients import coefficient, column_moments
from hcm_pymc.core.parameters.correlations import Correlations, Skews
from hcm_pymc.core.structure.random_coefficients import Tastes
from hcm_pymc.spec.prior import Prior


def mean_block(tastes: Tastes, units: Mapping[str, float]) -> Block:
    """Make the coefficients of all ``mean=``, given the typical size of each location by term."""
    names, parameters = [], []
    for term, (index, labels) in tastes.means.items():
        sizes = column_moments(index)[1]
        for label, predictor, size in zip(labels, index.terms, sizes, strict=True):
            if label:
                names.append(f"{term}, {predictor.name}")
                parameters.append(coefficient(label, predictor, units[term] / (size or 1.0), None))
    return _with_redundancies(tastes, [Block(f"{tastes.name}_random_mean", names, parameters)])[0]


def mean_shifts(tastes: Tastes, latent_means: Mapping[str, Derived]) -> dict[int, Polynomial]:
    """Give what ``mean=`` adds at its mean predictors, by the number of the term that it moves.

    A predictor with a latent that is not in `latent_means` is left out.
    """
    shifts: dict[int, Polynomial] = {}
    for taste in tastes.all:
        if taste.mean and taste.column is not None:
            labels, means = tastes.means[taste.term].labels, column_moments(taste.mean)[0]
            shifts[taste.column] = [
                (float(mean), (label, *(latent_means[x] for x in term.latents)))
                for label, term, mean in zip(labels, taste.mean.terms, means, strict=True)
                if label and mean and latent_means.keys() >= set(term.latents)
            ]
    return shifts


def spread_blocks(tastes: Tastes, units: Mapping[str, float]) -> list[Block]:
    """Make the spreads, skews and correlations. `units` is as in `mean_block`."""
    by_variable: dict[str, dict[str, Parameter]] = {}
    is_log = {x.term: x.column in tastes.signs for x in tastes.all}
    for term, label in (*tastes.sd.items(), *tastes.within.items()):
        unit = units[term] / tastes.forms[term].sd_of_error
        prior = Prior("Gamma", alpha=2, beta=(2.0 if is_log[term] else 1.0) / unit)
        own = by_variable.setdefault(label.removesuffix(f"[{term}]"), {})
        own[term] = Parameter(label, "taste sd", prior, scale=unit, latents=(label,))
    blocks = [Block(name, list(own), list(own.values())) for name, own in by_variable.items()]
    name, terms = tastes.name, list(tastes.sd)
    blocks.append(Skews(f"{name}_random_skew", {term: tastes.sd[term] for term in tastes.skew}))
    if tastes.correlated:
        sds, skews = list(tastes.sd.values()), [tastes.skew.get(term) for term in terms]
        blocks.append(Correlations(f"{name}_random_corr", terms, sds, skews))
    # A taste that is drawn for each task alone has no error of the person to skew or to correlate.
    optional = {tastes.sd[term] for term in tastes.within}
    for block in blocks[len(by_variable) :]:
        block.parameters = [
            replace(p, needs=tuple(x for x in p.latents if x in optional)) for p in block.parameters
        ]
    return _with_redundancies(tastes, blocks)


def _with_redundancies(tastes: Tastes, blocks: Sequence[Block]) -> list[Block]:
    """Let all parameters of a redundant term's taste be fixed at 0 along with its location."""
    marks = {
        taste.term: tuple((tastes.name, x) for x in taste.of.redundancies if x.is_dropped)
        for taste in tastes.all
        if taste.column not in tastes.signs
    }
    by_label = {label: marks.get(x.term, ()) for label, x in tastes.of_label.items()}
    by_label |= {label: marks.get(term, ()) for term, label in tastes.skew.items()}
    for a, b in combinations(tastes.all, 2) if tastes.correlated else ():
        by_label[tastes.correlation(a, b)] = marks.get(a.term, ()) + marks.get(b.term, ())
    for block in blocks:
        block.parameters = [replace(p, redundancies=by_label[p.label]) for p in block.parameters]
    return list(blocks)
