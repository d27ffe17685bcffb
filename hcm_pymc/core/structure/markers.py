"""Markers, which give a latent the scale and the sign of one of its indicators.

The marker's loading is fixed, and the sd of the latent's error is estimated in its place. That is
only a change of scale. So each parameter that has the latent's units is measured in that sd, or in
its inverse, and the sd gets the prior that the loading would have had. The default priors, the
starts and the search are then those of the model without the marker, in any units of the answers.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.parameters.autodiff import Scalar
from hcm_pymc.core.parameters.blocks import Block, Derived, Parameter, Values
from hcm_pymc.core.parameters.parameter_set import number
from hcm_pymc.core.parameters.pools import Pools
from hcm_pymc.core.structure.latents import sd_label
from hcm_pymc.design.design import Design
from hcm_pymc.errors import SpecificationError, show, suggest
from hcm_pymc.spec.model import ModelSpec, Options

# The roles whose parameters multiply the `Parameter.latents`, or explain the first of them.
_MULTIPLYING, _EXPLAINING = ("loading", "log scale"), ("cause", "path")


def loading_label(outcome: OutcomeModel, latent: str) -> str | None:
    """Give the label of a latent's own coefficient in an outcome with one index, if it has one."""
    for k, term in enumerate(outcome.index.terms if outcome.index.width == 1 else ()):
        if term.name == latent and term.latents == (latent,) and not term.exponent:
            return outcome.coefficients[k]
    return None


class Markers:
    """The markers of a model's latents.

    Attributes
    ----------
    labels, loadings : dict
        Latent with a marker -> the label of the marker's loading, and its value.
    sizes : dict
        Latent with a marker -> the typical size of its sd.
    """

    def __init__(self, spec: ModelSpec, design: Design, outcomes: Sequence[OutcomeModel]) -> None:
        self._design, self._fixed = design, dict[str, float]()
        self.labels, self.loadings, self.sizes = dict[str, str](), dict[str, float](), {}
        by_name, fixed = {x.name: x for x in outcomes}, spec.options.fixed or {}
        for latent, name in spec.markers.items():
            measuring = [x.name for x in outcomes if loading_label(x, latent)]
            if name not in measuring or not (label := loading_label(by_name[name], latent)):
                raise SpecificationError(
                    f"markers= gives {show(latent)} the marker {show(name)}, which is no indicator "
                    f"that has {show(latent)} as a term of its own. {suggest(name, measuring)}"
                )
            loading = number("fixed", label, fixed.get(label, fixed.get(f"{name}_coef", 1.0)))
            if not loading:
                raise SpecificationError(
                    f"fixed gives {show(label)} as 0, but a marker must load on its latent. Give "
                    f"{show(latent)} another marker."
                )
            self.labels[latent], self.loadings[latent] = label, loading
            self.sizes[latent] = by_name[name].unit / abs(loading)
            if label not in by_name[name].constants:  # a score's loading is no parameter
                self._fixed[label] = loading
        # For the label of each parameter that has been rescaled, the power of each sd in its unit.
        self._powers: dict[str, dict[str, int]] = {}

    def fixing(self, options: Options) -> Options:
        """Add the markers' loadings to the analyst's fixed values."""
        return replace(options, fixed={**(options.fixed or {}), **self._fixed})

    def rescale(self, blocks: Iterable[Block], outcomes: Iterable[OutcomeModel] = ()) -> None:
        """Measure the parameters of some blocks in the latents' sds. `outcomes` made the blocks."""
        if not self.labels:
            return
        multiplied = {pool.sd: pool.term.latents for x in outcomes for pool in x.pools.all}
        explained = {
            pool.sd: (name, *pool.term.latents)
            for name, index in self._design.latents.items()
            for pool in Pools(name, index).all
        }
        for block in blocks:
            for k, p in enumerate(block.parameters):
                effect = p.latents if p.role in _EXPLAINING else explained.get(p.label, ())
                own = p.latents if p.role in _MULTIPLYING else multiplied.get(p.label, ())
                powers = Counter(effect[:1])
                powers.subtract([*effect[1:], *own])
                powers_of_sds = {
                    sd_label(x): n for x, n in powers.items() if n and x in self.labels
                }
                if powers_of_sds:
                    block.parameters[k] = self._in_units(p, powers_of_sds)

    def _in_units(self, p: Parameter, powers: dict[str, int]) -> Parameter:
        """Measure a parameter in a product of powers of sds."""
        self._powers[p.label] = powers
        labels = [*powers, *(p.gain.labels if p.gain else ())]
        p = replace(p, gain=Derived(partial(_unit, powers, p.gain), labels))
        unit = "".join(f" {'*' if n > 0 else '/'} {x}" * abs(n) for x, n in powers.items())
        unit = unit.removeprefix(" * ") if unit.startswith(" * ") else f"1{unit}"
        unit = unit.replace("{", "{{").replace("}", "}}")
        return replace(p, described=f"{p.described}, in units of {unit}")

    def converted(self, values: Mapping[str, float], sds: Mapping[str, float]) -> dict[str, float]:
        """Turn values that suit errors of variance 1 into those for the `sds`, by label."""
        powers = self._powers
        return {k: x * _unit(powers[k], None, sds) if k in powers else x for k, x in values.items()}


def _unit(powers: Mapping[str, int], gain: Derived | None, values: Values) -> Scalar:
    """Multiply some powers of parameters, and a gain if there is one."""
    unit = gain.of(values) if gain else 1.0
    for label, power in powers.items():
        for _ in range(abs(power)):
            unit = unit * values[label] if power > 0 else unit / values[label]
    return unit
