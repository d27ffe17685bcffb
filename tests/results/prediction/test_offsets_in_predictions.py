"""A function of terms= that is linear predicts as the same term with a coefficient does."""

import numpy as np
import pytest

import hcm_pymc as hcm
from tests.grouped_survey import ITEMS, arbitrary_values, grouped_survey
from tests.results.known_fits import fit_at

pytestmark = pytest.mark.extended


def test_conditional_predictions_and_scores_follow_offsets():
    import pymc as pm

    def make(cause, term, **terms):
        return hcm.ICLV(
            survey,
            latents={"care": cause},
            indicators=hcm.Continuous(ITEMS, "care"),
            choice=hcm.Binary("owns", f"care + x:care + {term}"),
            person="id",
            terms=terms,
        )

    survey = grouped_survey()
    plain = make("age", "x")
    own = make(
        "older",
        "more",
        older=lambda data: pm.Normal("of_age") * data["age"],
        more=lambda data: pm.Normal("of_x") * data["x"],
    )
    values, names = arbitrary_values(plain), {"care_coef[age]": "of_age", "owns_coef[x]": "of_x"}
    fits = fit_at(own, {names.get(k, k): x for k, x in values.items()}), fit_at(plain, values)
    later = survey[:40].assign(x=np.linspace(-2, 2, 40))
    for result in (
        lambda fit: fit.predict(later, history=True),
        lambda fit: fit.predict(later, "q1"),
        lambda fit: fit.latent_scores(later),
    ):
        # The two grids of quadrature have different centres.
        np.testing.assert_allclose(*map(result, fits), atol=1e-5)
