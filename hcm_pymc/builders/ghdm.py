"""The builder of the generalized heterogeneous data model (GHDM) of Bhat (2015)."""

from collections.abc import Iterable, Mapping

from hcm_pymc.builders.markers import read_markers, warn_of_fixed_loadings
from hcm_pymc.builders.model import Model
from hcm_pymc.builders.priors import read_parameter_priors, read_priors
from hcm_pymc.builders.signature import builder
from hcm_pymc.builders.terms import Terms, read_terms
from hcm_pymc.design.tables.table import Data
from hcm_pymc.errors import SpecificationError, check_option, show, suggest
from hcm_pymc.results.arguments import Params, Ties
from hcm_pymc.spec.model import ModelSpec, Options, groups_of, outcome_list, read_latents, read_skew
from hcm_pymc.spec.outcomes import Outcome, Score


@builder
class GHDM(Model):
    """Choices, rankings, ratings, counts and numbers in one model, linked by latents (Bhat 2015).

    An outcome may name another's response in its formula, as long as that makes no cycle. The
    latents of a count shift its normal propensity, and not the log of its mean.

    Parameters
    ----------
    data : DataFrame or dict of DataFrames
        The survey. Several tables are joined on `person`, such as one of people and one for each
        experiment.
    latents : dict
        For the name of each latent, the formula of its causes, or None. Any formula may use these
        names. The dict may be empty.
    outcomes : outcome or list of outcomes
        What the model explains. Each is observed once a task. Give choices and rankings
        ``kernel="probit"``.
    indicators : outcome or list of outcomes
        The items that measure the latents. Each is observed once a person.
    scores : dict, optional
        For each named latent, a column that is taken to be that latent, such as a factor score.
    correlate : list of pairs
        Outcomes whose errors correlate, or a latent and an outcome. "mode" stands for every
        alternative but the base, and "mode@car" for one.
    skew : bool or list of str
        Makes the errors of all latents, or of those named, multivariate skew-normal.
    correlated : bool
        Whether the errors of the latents are correlated.
    markers : dict, optional
        For each named latent, an indicator whose loading is fixed at 1, or at its value in `fixed`.
        The sd of that latent's error is then estimated, as ``latent_sd[name]``.
    person, weights, priors, fixed, tied, likelihood, mvncd, grid_nodes, sobol_points, terms,
    parameters, bounds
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
        data: Data,
        *,
        latents: Mapping[str, str | None] | None,
        outcomes: Outcome | Iterable[Outcome],
        indicators: Outcome | Iterable[Outcome] = (),
        scores: Mapping[str, str] | None = None,
        correlate: Iterable[tuple[str, str]] = (),
        skew: bool | Iterable[str] = False,
        correlated: bool = True,
        markers: Mapping[str, str] | None = None,
        person: str | None = None,
        weights: str | None = None,
        priors: Mapping[str, object] | None = None,
        fixed: Params | None = None,
        tied: Ties | None = None,
        likelihood: str = "auto",
        mvncd: str = "auto",
        grid_nodes: int | None = None,
        sobol_points: int | None = None,
        terms: Terms | None = None,
        parameters: Mapping[str, object] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    ) -> None:
        options = Options(
            person,
            weights,
            read_priors(priors),
            fixed,
            tied,
            likelihood,
            mvncd,
            grid_nodes,
            sobol_points,
            read_terms(terms),
            read_parameter_priors(parameters),
            bounds,
        )
        check_option("correlated", correlated, [True, False])
        causes = read_latents(latents) if latents else {}
        main = tuple(x.for_ghdm() for x in outcome_list("outcomes", outcomes))
        if not main:
            raise SpecificationError("GHDM needs outcomes. For indicators alone, use hcm.ICLV.")
        items = (
            *_scores(scores, causes),
            *(x.for_ghdm() for x in outcome_list("indicators", indicators)),
        )
        skewed, pairs = read_skew(skew, causes), groups_of(correlate)
        marked = read_markers(markers, causes)
        spec = ModelSpec(
            items, main, causes, correlated, options, skewed, pairs, is_joint=True, markers=marked
        )
        super().__init__(data, spec)
        warn_of_fixed_loadings(self.core)


def _scores(scores: Mapping[str, str] | None, latents: Mapping[str, str | None]) -> list[Score]:
    """Make an indicator of each column that stands for a latent."""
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
