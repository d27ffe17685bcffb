"""A column that varies with a parameter gives the likelihood of the fixed column that it equals."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from hcm_pymc.design.offsets import Offset
from tests.core.likelihoods.test_offsets import MODELS, Linear, iclv, point_of


def as_varying(core, point):
    """Make every column that has data proportional to one parameter, and unchanged at `point`."""
    k = next(k for k, p in enumerate(core.parameters) if p.role == "coefficient")
    function = Linear(core.parameters.labels[k])

    def changed(index):
        matrix = index.matrix.toarray()
        everywhere = sparse.eye_array(len(matrix), format="csr")
        terms = [c for c, term in enumerate(index.terms) if term.variables]
        varying = [Offset(function, {"x": matrix[:, c] / point[k]}, everywhere, c) for c in terms]
        matrix[:, terms] *= 2  # The starting values must not count.
        return replace(index, matrix=sparse.csr_array(matrix), varying=tuple(varying))

    design = core.design
    latents = {name: changed(x) for name, x in design.latents.items()}
    equations = {name: replace(x, index=changed(x.index)) for name, x in design.equations.items()}
    return replace(design, latents=latents, equations=equations, chain=None)


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_and_its_gradient(name):
    core = MODELS[name]().core
    point = point_of(core)
    own, other = (
        x.adapted_to(point) for x in (core.likelihood, core.on(as_varying(core, point)).likelihood)
    )
    np.testing.assert_allclose(other.by_person(point), own.by_person(point), rtol=1e-6)
    step = 1e-6 * np.random.default_rng(0).normal(size=len(point))
    rise = (other.by_person(point + step) - other.by_person(point - step)) / 2
    assert other.with_gradient(point)[1] @ step == pytest.approx(rise.sum(), rel=1e-4)
    np.testing.assert_allclose(other.with_scores(point)[1] @ step, rise, rtol=1e-3, atol=1e-10)


@pytest.mark.parametrize("name", ["grid", "endogeneity and a count", "classes", "spatial"])
def test_simulated_answers(name):
    core = MODELS[name]().core
    point = point_of(core)
    expected, found = (
        x.simulate(point, np.random.default_rng(0))
        for x in (core, core.on(as_varying(core, point)))
    )
    np.testing.assert_equal(found, expected)


def test_the_likelihood_given_the_latents():
    core = iclv("logit", None, skew=True, likelihood="augmented")().core
    point = point_of(core)
    own, other = core.augmented_of(core.design), core.augmented_of(as_varying(core, point))
    errors = np.random.default_rng(0).normal(size=(60, len(own.names)))
    np.testing.assert_allclose(other.by_person(point, errors), own.by_person(point, errors))
    step = 1e-6 * np.random.default_rng(0).normal(size=len(point))
    rise = (other.by_person(point + step, errors) - other.by_person(point - step, errors)) / 2
    assert other.with_gradient(point, errors)[1] @ step == pytest.approx(rise.sum(), rel=1e-5)
