"""Latent class choice models."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hcm_pymc import compat
from hcm_pymc.builders.model import Model
from hcm_pymc.errors import SpecificationError, check_option, listing
from hcm_pymc.core.latent_class.model import ClassGraph
from hcm_pymc.core.symmetry import align, orient
from hcm_pymc.results.idata import read_draws, with_draws
from hcm_pymc.spec.classes import MEMBERSHIP, ClassSpec, read_protocols
from hcm_pymc.spec.membership import ChoiceSets, Criteria, LogitMembership, Membership
from hcm_pymc.spec.model import ModelSpec, outcome_list, read_latents
from hcm_pymc.spec.outcomes import Outcome
from hcm_pymc.spec.protocols import names_of


class LatentClass(Model):
    """People fall into unobserved classes, which differ in tastes, choice set or decision rule.

    This is the framework of Gopinath (1995). The classes are summed out. A fit tries many starts,
    and puts classes of one form in order of size.

    Parameters
    ----------
    data : DataFrame, or a dict of them joined on `person`
    outcome : outcome, list of outcomes, or None
        Each is observed once a task. With None, the classes explain the indicators alone.
    classes : int, list of str or dict
        Their number, their names, or name -> `Utility`, `Captive`, `Inertia`, `Lexicographic` or
        `Uniform` (or a dict of those by outcome). Criteria need none: their cells are the classes.
    membership : str, dict or membership model, optional
        The formula of a logit, or class -> formula; or `LogitMembership`, `ProbitMembership`,
        `OrdinalCriteria`, `BinaryCriteria` or `ChoiceSets`.
    shared : list of str
        What all classes have in common: terms such as "cost" or "Intercept", variables such as
        "mode_nest", or whole outcomes.
    panel : {"same", "independent"}
        Whether a person keeps their class, or draws it again for each task.
    latents : dict, optional
        Attitudes, as for `ICLV`. They may enter membership and the outcomes.
    indicators : outcome or list of outcomes
        Each is observed once a person. One that names a latent measures it; any other has
        parameters for each class.
    **common
        See `Model`.

    Examples
    --------
    >>> import hcm_pymc as hcm
    >>> choice = hcm.Choice(
    ...     "CHOICE",
    ...     "time + cost",
    ...     alternatives={2: "sm", 1: "train", 3: "car"},
    ...     available={"car": "CAR_AV"},
    ... )
    >>> classes = {"traders": hcm.Utility(), "unhurried": hcm.Utility(ignore=["time"])}
    >>> tasks = hcm.datasets.load_swissmetro()
    >>> model = hcm.LatentClass(tasks, choice, classes=classes, shared=["Intercept", "cost"])
    >>> model.fit("ml", progressbar=False).class_shares()["share"].round(2).to_dict()
    {'traders': 0.75, 'unhurried': 0.25}
    """

    _GRAPH = ClassGraph

    def __init__(
        self,
        data: Any,
        outcome: Outcome | Iterable[Outcome] | None = None,
        *,
        classes: Any = None,
        membership: Any = None,
        shared: Iterable[str] = (),
        panel: str = "same",
        latents: Mapping[str, str | None] | None = None,
        indicators: Outcome | Iterable[Outcome] = (),
        **common: Any,
    ) -> None:
        options = self._options(common)
        check_option("panel", panel, ["same", "independent"])
        outcomes, measured = (
            outcome_list("outcome", outcome),
            outcome_list("indicators", indicators),
        )
        if not outcomes and (panel == "independent" or not measured):
            raise SpecificationError(
                "LatentClass needs an outcome, such as hcm.Choice(...). With indicators and "
                'panel="same", it may be None.'
            )
        if not isinstance(membership, Membership):
            membership = LogitMembership(membership)
        _check_membership(membership, classes, panel, options.person)
        attitudes = read_latents(latents) if latents else {}
        names = [*attitudes, *(x.label for x in (*outcomes, *measured))]
        if taken := [x for x in names if x == "class" or x.partition("_")[0] == MEMBERSHIP]:
            raise SpecificationError(
                f"{listing(taken)} would clash with the labels of the classes. Use another name; "
                "an outcome takes name=."
            )
        protocols = None if classes is None else read_protocols(classes)
        own = ClassSpec(protocols, membership, names_of("shared=", shared), panel == "independent")
        super().__init__(
            data, ModelSpec(measured, outcomes, attitudes, options=options, classes=own)
        )

    def align(self, idata: Any) -> Any:
        """Give a copy of PyMC's draws from `build`, with the classes alike in all, largest first.

        `fit` does this by itself. The latents are reflected too, and "latent_error" is left out.
        """
        graph, posterior = self._graph, compat.group(idata, "posterior")
        draws = read_draws(graph, posterior)
        pivot = orient(graph, draws[0, -1], use_priors=True)
        for _ in range(3):
            pivot = graph.ordered(np.mean(align(graph, draws, pivot), axis=(0, 1)))
        groups = {name: compat.group(idata, name) for name in compat.group_names(idata)}
        return compat.inference_data(
            groups | {"posterior": with_draws(graph, align(graph, draws, pivot))}
        )


def _check_membership(membership: Membership, classes: Any, panel: str, person: str | None) -> None:
    if classes is None and not isinstance(membership, Criteria):
        raise SpecificationError(
            "Say which classes there are: classes=2, or a dict like "
            '{"traders": hcm.Utility(), "drivers": hcm.Captive("car")}.'
        )
    if classes is not None and isinstance(membership, ChoiceSets):
        raise SpecificationError("ChoiceSets makes a class of each set. Leave classes= out.")
    if membership.agent_effects and (panel == "same" or person is None):
        raise SpecificationError(
            "Agent effects in membership need a class for each of a person's tasks, or they cannot "
            'be told from its own error. Pass panel="independent" and person=, or leave them out.'
        )
