"""The generalized heterogeneous data model."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

from hcm_pymc.builders.model import Model
from hcm_pymc.errors import SpecificationError, check_option, show, suggest
from hcm_pymc.spec.model import ModelSpec, groups_of, outcome_list, read_latents, read_skew
from hcm_pymc.spec.outcomes import Count, Outcome, ProbitCount, Score


class GHDM(Model):
    """Choices, rankings, ratings, counts and numbers in one model, linked by latents (Bhat 2015).

    An outcome may name another's response in its formula, as long as that makes no cycle. The
    latents of a count shift its normal propensity, and not the log of its mean.

    Parameters
    ----------
    data : DataFrame, or a dict of them joined on `person`
    latents : dict
        As for `ICLV`. It may be empty.
    outcomes : outcome or list of outcomes
        Each is observed once a task. Give choices and rankings ``kernel="probit"``.
    indicators : outcome or list of outcomes
        Each is observed once a person.
    scores : dict, optional
        Latent -> a column that is taken to be the latent itself, such as a factor score.
    correlate : list of pairs
        Outcomes whose errors correlate, or a latent and an outcome. "mode" stands for every
        alternative but the base, and "mode@car" for one.
    skew, correlated
        As for `ICLV`.
    **common
        See `Model`.

    Examples
    --------
    >>> import hcm_pymc as hcm
    >>> people = hcm.datasets.load_optima().drop_duplicates("ID").query("NbCar >= 0")
    >>> model = hcm.GHDM(
    ...     people,
    ...     latents={"car_lover": "male + high_education"},
    ...     indicators=hcm.Ordinal(["Mobil14", "Mobil16"], "car_lover", missing=[-2, -1, 6]),
    ...     outcomes=[
    ...         hcm.Count("NbCar", "car_lover + age_65", family="poisson"),
    ...         hcm.Binary("season_ticket", "car_lover + NbCar"),
    ...     ],
    ... )
    >>> model.fit("map", progressbar=False).converged
    True
    """

    def __init__(
        self,
        data: Any,
        *,
        latents: Mapping[str, str | None] | None,
        outcomes: Outcome | Iterable[Outcome],
        indicators: Outcome | Iterable[Outcome] = (),
        scores: Mapping[str, str] | None = None,
        correlate: Iterable[tuple[str, str]] = (),
        skew: bool | Iterable[str] = False,
        correlated: bool = True,
        **common: Any,
    ) -> None:
        options = self._options(common)
        check_option("correlated", correlated, [True, False])
        attitudes = read_latents(latents) if latents else {}
        main = tuple(map(_as_normal, outcome_list("outcomes", outcomes)))
        if not main:
            raise SpecificationError("GHDM needs outcomes. For indicators alone, use hcm.ICLV.")
        measured = (
            *_scores(scores, attitudes),
            *map(_as_normal, outcome_list("indicators", indicators)),
        )
        skewed, pairs = read_skew(skew, attitudes), groups_of(correlate)
        spec = ModelSpec(
            measured, main, attitudes, correlated, options, skewed, pairs, is_joint=True
        )
        super().__init__(data, spec)


def _as_normal(outcome: Outcome) -> Outcome:
    if not isinstance(outcome, Count):
        return outcome
    if outcome.random:
        raise SpecificationError(
            f"The count {show(outcome.label)} cannot have random= in a GHDM. Give it a latent."
        )
    return ProbitCount(**{x.name: getattr(outcome, x.name) for x in dataclasses.fields(outcome)})


def _scores(scores: Any, latents: Mapping[str, Any]) -> list[Score]:
    scores = {} if scores is None else scores
    if not isinstance(scores, Mapping) or not all(isinstance(x, str) for x in scores.values()):
        raise SpecificationError(
            'scores takes a dict of latent -> column, like {"green": "green_score"}.'
        )
    for name in (name for name in scores if name not in latents):
        raise SpecificationError(
            f"scores names {show(name)}, which is no latent. {suggest(name, latents)}"
        )
    return [Score(column, f"`{name}`") for name, column in scores.items()]
