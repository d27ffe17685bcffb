"""Read ``markers=``, and warn of a loading that is fixed where a marker was probably meant."""

import copy
from collections.abc import Mapping

from hcm_pymc.core.identification.moments import check_moments
from hcm_pymc.core.latent_class.model import LatentClassCore
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.structure.markers import loading_label
from hcm_pymc.errors import IdentificationError, SpecificationError, show, suggest, warn


def read_markers(markers: object, latents: Mapping[str, object]) -> dict[str, str]:
    """Check ``markers=``, and give each marker by its latent, in the order of the latents."""
    markers = {} if markers is None else markers
    if not isinstance(markers, Mapping) or not all(isinstance(x, str) for x in markers.values()):
        raise SpecificationError(
            f'markers takes a dict of latent -> indicator, like {{"green": "q1"}}, not {markers!r}.'
        )
    for name in (name for name in markers if name not in latents):
        raise SpecificationError(
            f"markers= names {show(name)}, which is no latent. {suggest(name, latents)}"
        )
    return {name: markers[name] for name in latents if name in markers}


def warn_of_fixed_loadings(core: ModelCore) -> None:
    """Warn of each latent that has both an error of variance 1 and a loading fixed at other than 0.

    Either sets its scale, so both together restrict the model. Nothing is said if the model needs
    that restriction to be identified or has no free parameter, nor if loadings and causes are fixed
    at several sizes, which come from an earlier fit.
    """
    core = core.pooled if isinstance(core, LatentClassCore) else core
    spec, fixed = core.spec, core.parameters.fixed
    for latent in (x for x in spec.latents if x not in spec.markers and core.parameters.free):
        labels = {x.name: label for x in core.outcomes if (label := loading_label(x, latent))}
        # In a GHDM, outcomes measure a latent that has no indicators.
        items = [x.label for x in spec.indicators if x.label in labels] or list(labels)
        held = {x: labels[x] for x in items if fixed.get(labels[x])}
        known = [*held.values(), *core.structure.labels[latent]]
        if not held or len({abs(fixed[x]) for x in known if fixed.get(x)}) > 1:
            continue
        item, label = next(iter(held.items()))
        if _is_identified_without(core, label):
            warn(
                f"fixed= holds the loading {show(label)} at {fixed[label]:g} while the error of "
                f"{show(latent)} keeps a variance of 1, which restricts the model. To set the "
                f"latent's scale by this loading, add markers={{{show(latent)}: {show(item)}}}, "
                f"which estimates latent_sd[{latent}]. To keep the restriction, add that marker "
                "and fix that sd at 1."
            )


def _is_identified_without(core: ModelCore, label: str) -> bool:
    """Tell whether the moments would identify the latents if a fixed parameter were free."""
    freed, group = copy.copy(core.parameters), core.parameters.group[label]
    freed.fixed = {k: x for k, x in freed.fixed.items() if k not in group}
    freed.free = [*freed.free, group[0]]
    try:
        check_moments(core.structure, core.outcomes, core.correlated, freed)
    except IdentificationError:
        return False
    return True
