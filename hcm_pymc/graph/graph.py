"""A model's data, parameters and likelihood together: what every fitting method works on."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.design.design import Design, Designer
from hcm_pymc.graph.coordinates import check_constraints
from hcm_pymc.graph.full import FullLikelihood
from hcm_pymc.graph.identification import check_identified, check_measured
from hcm_pymc.graph.latents import draw_latents, latent_blocks
from hcm_pymc.graph.outcomes import outcome_model
from hcm_pymc.graph.parameters import Parameters
from hcm_pymc.graph.separation import find_separation
from hcm_pymc.spec.model import ModelSpec


class Graph:
    """Reads and checks everything when it is made, and compiles nothing until it is evaluated."""

    def __init__(self, spec: ModelSpec, data: Any) -> None:
        self.spec = spec
        self.designer = Designer(spec, data)
        self.design = self.designer.design
        self.outcomes = [outcome_model(equation) for equation in self.design.equations.values()]
        blocks, latent_means = latent_blocks(self.design.latents, spec.correlated)
        blocks += [block for outcome in self.outcomes for block in outcome.blocks(latent_means)]
        self.parameters = Parameters(blocks, spec.options)
        check_constraints(self.parameters, self.parameters.fixed, "fixed")
        check_measured(spec, self.design)
        check_identified(self.design, self.parameters)
        self.separated = find_separation(self.design, self.parameters)
        self.likelihood = self.likelihood_of(self.design)

    def likelihood_of(self, design: Design) -> FullLikelihood:
        """Make the model's likelihood for other data."""
        return FullLikelihood(design, self.parameters.labels, self.spec.options.mvncd)

    def answered_with(self, answers: Mapping[str, Array]) -> Design:
        """Give the model's design, with other answers."""
        equations = {k: replace(x, answers=answers[k]) for k, x in self.design.equations.items()}
        return replace(self.design, equations=equations)

    def read(self, params: Any) -> Array:
        """Check the analyst's values of the parameters, and put them in label order."""
        values = self.parameters.read("params", params)
        vector = self.parameters.vector(values)
        check_constraints(self.parameters, values, "params")
        return vector

    def simulate(self, parameters: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Draw new latents and answers. An answer that is missing in the data stays missing."""
        values = dict(zip(self.parameters.labels, parameters, strict=True))
        latents = draw_latents(self.design.latents, values, len(self.design.weights), rng)
        answers = {}
        for outcome in self.outcomes:
            drawn = outcome.draw(outcome.index_at(values, latents), values, rng)
            answers[outcome.name] = np.where(np.isnan(outcome.equation.answers), np.nan, drawn)
        return answers
