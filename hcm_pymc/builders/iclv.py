"""The integrated choice and latent variable model."""

from collections.abc import Iterable, Mapping
from typing import Any

from hcm_pymc.builders.model import Model
from hcm_pymc.errors import check_option
from hcm_pymc.spec.model import ModelSpec, groups_of, outcome_list, read_latents, read_skew
from hcm_pymc.spec.outcomes import Outcome


class ICLV(Model):
    """Latent attitudes, measured by indicators, that enter the utilities of a choice.

    A latent is its causes plus an error of scale 1, and has no constant. Its sign is
    such that its first indicator loads positively.

    Parameters
    ----------
    data : DataFrame or dict of DataFrames
        Several are joined on `person`, such as one of people and one for each experiment.
    latents : dict
        Name -> formula of its causes, or None. Any formula may use these names, those of the
        other latents too.
    indicators : outcome or list of outcomes
        Each is observed once a person, however many of their rows repeat it.
    choice : outcome or list of outcomes, optional
        Each is observed once a task. Without one, the model is a factor analysis.
    skew : bool or list of str
        Makes the errors of all latents, or of those named, multivariate skew-normal.
    correlated : bool
        Whether the errors of the latents are correlated.
    correlate : list of pairs, optional
        Probit or continuous indicators whose measurement errors correlate.
    **common
        See `Model`.

    Examples
    --------
    >>> import hcm_pymc as hcm
    >>> model = hcm.ICLV(
    ...     hcm.datasets.load_optima(),
    ...     latents={"car_lover": "male + cars_2plus"},
    ...     indicators=hcm.Ordinal(
    ...         ["Mobil14", "Mobil16", "Mobil17"], "car_lover", missing=[-2, -1, 6]
    ...     ),
    ...     choice=hcm.Choice(
    ...         "Choice",
    ...         specific={"pt": "time_pt", "car": "time_car + car_lover", "slow": "distance"},
    ...         alternatives={0: "pt", 1: "car", 2: "slow"},
    ...         kernel="probit",
    ...     ),
    ...     person="ID",
    ... )
    >>> print(model.fit("map", progressbar=False).params["Choice_coef[car_lover@car]"] > 0)
    True
    """

    def __init__(
        self,
        data: Any,
        *,
        latents: Mapping[str, str | None],
        indicators: Outcome | Iterable[Outcome],
        choice: Outcome | Iterable[Outcome] | None = None,
        skew: bool | Iterable[str] = False,
        correlated: bool = True,
        correlate: Iterable[tuple[str, str]] = (),
        **common: Any,
    ) -> None:
        options = self._options(common)
        check_option("correlated", correlated, [True, False])
        latents = read_latents(latents)
        measured, chosen = outcome_list("indicators", indicators), outcome_list("choice", choice)
        skewed, pairs = read_skew(skew, latents), groups_of(correlate)
        spec = ModelSpec(measured, chosen, latents, correlated, options, skewed, pairs)
        super().__init__(data, spec)
