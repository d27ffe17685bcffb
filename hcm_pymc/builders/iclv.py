"""The integrated choice and latent variable model."""

from collections.abc import Iterable, Mapping
from typing import Any

from hcm_pymc.builders.model import Model
from hcm_pymc.errors import SpecificationError, check_option, unavailable
from hcm_pymc.spec.model import ModelSpec, outcome_list
from hcm_pymc.spec.outcomes import Outcome


class ICLV(Model):
    """Latent attitudes, measured by indicators, that enter the utilities of a choice.

    A latent is its causes plus a normal error of variance 1, and has no constant. Its sign is
    such that its first indicator loads positively.

    Parameters
    ----------
    data : DataFrame
    latents : dict
        Name -> formula of its causes, or None. Any other formula may use these names.
    indicators : outcome or list of outcomes
        Each is observed once a person, however many of their rows repeat it.
    choice : outcome or list of outcomes, optional
        Each is observed once a task. Without one, the model is a factor analysis.
    correlated : bool
        Whether the errors of the latents are correlated.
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
        **common: Any,
    ) -> None:
        options = self._options(common)
        check_option("correlated", correlated, [True, False])
        if skew:
            raise unavailable("skew=", "Leave it out; the errors of the latents are normal.")
        named = isinstance(latents, Mapping) and all(isinstance(name, str) for name in latents)
        if not named or not latents:
            raise SpecificationError(
                'latents must be a dict like {"green": "age + income", "habit": None}, '
                f"not {latents!r}. For a model without latents, use hcm.ChoiceModel."
            )
        measured, chosen = outcome_list("indicators", indicators), outcome_list("choice", choice)
        super().__init__(data, ModelSpec(measured, chosen, dict(latents), correlated, options))
