"""The builder of latent class choice models, with any model of class membership."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Any

from hcm_pymc import compat
from hcm_pymc.builders.markers import read_markers, warn_of_fixed_loadings
from hcm_pymc.builders.model import Model
from hcm_pymc.builders.priors import read_parameter_priors, read_priors
from hcm_pymc.builders.signature import builder
from hcm_pymc.builders.terms import Terms, read_terms
from hcm_pymc.core.latent_class.model import LatentClassCore
from hcm_pymc.design.tables.table import Data
from hcm_pymc.errors import SpecificationError, check_option, listing
from hcm_pymc.results.arguments import Params, Ties
from hcm_pymc.results.exchange import reading
from hcm_pymc.results.exchange.adoption import aligned
from hcm_pymc.results.fit import Fit
from hcm_pymc.results.idata import with_draws
from hcm_pymc.spec.classes import MEMBERSHIP, ClassSpec, Rule, read_protocols
from hcm_pymc.spec.membership import ChoiceSets, Criteria, LogitMembership, Membership
from hcm_pymc.spec.model import ModelSpec, Options, outcome_list, read_latents
from hcm_pymc.spec.outcomes import Outcome
from hcm_pymc.spec.protocols import names_of


@builder
class LatentClass(Model):
    """People fall into unobserved classes, which differ in tastes, choice set or decision rule.

    This is the framework of Gopinath (1995). The classes are summed out. A fit tries many starts,
    and puts classes of one form in order of size.

    Parameters
    ----------
    data : DataFrame or dict of DataFrames
        The survey. Several tables are joined on `person`, such as one of people and one for each
        experiment.
    outcome : outcome, list of outcomes, or None
        What the classes explain. Each is observed once a task. With None, they explain the
        indicators alone.
    classes : int, list of str or dict
        The number of classes, their names, or for each name its decision rule: `Utility`,
        `Captive`, `Inertia`, `Lexicographic` or `Uniform`, or a dict of those by outcome. Leave it
        out if `membership` has criteria, whose combinations are the classes.
    membership : str, dict or membership model, optional
        The formula of a logit of the class, or a dict of formulas by class; or `LogitMembership`,
        `ProbitMembership`, `OrdinalCriteria`, `BinaryCriteria` or `ChoiceSets`.
    shared : list of str
        What all classes have in common: terms such as "cost" or "Intercept", variables such as
        "mode_nest", or whole outcomes.
    panel : {"same", "independent"}
        Whether a person keeps their class, or draws it again for each task.
    latents : dict, optional
        For the name of each latent, the formula of its causes, or None. The latents may enter
        membership and the outcomes.
    indicators : outcome or list of outcomes
        Each is observed once a person. One that names a latent measures it; any other has
        parameters for each class, or for each level of the criteria whose ``terms=`` name it.
    markers : dict, optional
        For each named latent, an indicator whose loading is fixed at 1, or at its value in `fixed`.
        The sd of that latent's error is then estimated, as ``latent_sd[name]``.
    person, weights, priors, fixed, tied, likelihood, mvncd, grid_nodes, sobol_points, terms,
    parameters, bounds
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

    _CORE = LatentClassCore

    def __init__(
        self,
        data: Data,
        outcome: Outcome | Iterable[Outcome] | None = None,
        *,
        classes: int | Sequence[str] | Mapping[str, Rule] | None = None,
        membership: str | Mapping[str, str | None] | Membership | None = None,
        shared: Iterable[str] = (),
        panel: str = "same",
        latents: Mapping[str, str | None] | None = None,
        indicators: Outcome | Iterable[Outcome] = (),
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
        check_option("panel", panel, ["same", "independent"])
        outcomes, items = (
            outcome_list("outcome", outcome),
            outcome_list("indicators", indicators),
        )
        if not outcomes and (panel == "independent" or not items):
            raise SpecificationError(
                "LatentClass needs an outcome, such as hcm.Choice(...). With indicators and "
                'panel="same", it may be None.'
            )
        if not isinstance(membership, Membership):
            membership = LogitMembership(membership)
        _check_membership(membership, classes, panel, options.person)
        is_empty = latents is None or (isinstance(latents, Sized) and not len(latents))
        causes = {} if is_empty else read_latents(latents)
        names = [*causes, *(x.label for x in (*outcomes, *items))]
        if taken := [x for x in names if x == "class" or x.partition("_")[0] == MEMBERSHIP]:
            raise SpecificationError(
                f"{listing(taken)} would clash with the labels of the classes. Use another name; "
                "an outcome takes name=."
            )
        protocols = None if classes is None else read_protocols(classes)
        class_spec = ClassSpec(
            protocols, membership, names_of("shared=", shared), panel == "independent"
        )
        marked = read_markers(markers, causes)
        spec = ModelSpec(
            items, outcomes, causes, options=options, classes=class_spec, markers=marked
        )
        super().__init__(data, spec)
        warn_of_fixed_loadings(self.core)

    def align(self, idata: Any) -> Any:
        """Undo label switching in draws that PyMC's own samplers made from `build`.

        `fit` does this by itself.

        Parameters
        ----------
        idata : InferenceData, DataTree or Fit
            The result of ``pm.sample``, with all the variables of the model. A fit stands for its
            ``idata``.

        Returns
        -------
        InferenceData or DataTree
            A copy in which each class has the same label in all draws, the largest class first. The
            latents have the same sign in all draws too, and "latent_error" is left out.

        Examples
        --------
        >>> idata = model.align(pm.sample(model=model.build()))  # doctest: +SKIP
        """
        core, idata = self.core, idata.idata if isinstance(idata, Fit) else idata
        groups = reading.groups_in(idata, "align")
        prefix = reading.prefix_in(core.parameters, groups["posterior"], None)
        draws = reading.read_parameters(core.parameters, groups["posterior"], prefix)
        return compat.inference_data(groups | {"posterior": with_draws(core, aligned(core, draws))})


def _check_membership(
    membership: Membership, classes: object, panel: str, person: str | None
) -> None:
    """Refuse a membership model that does not go with `classes`, `panel` or `person`."""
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
