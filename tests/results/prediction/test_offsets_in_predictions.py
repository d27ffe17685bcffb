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

    # With a centred cause, both models have the same grid of quadrature.
    survey = grouped_survey(persons=20).assign(age=lambda x: x["age"] - x["age"].mean())
    plain = make("age", "x")
    own = make(
        "older",
        "more",
        older=lambda data: pm.Normal("of_age") * data["age"],
        more=lambda data: pm.Normal("of_x") * data["x"],
    )
    values, names = arbitrary_values(plain), {"care_coef[age]": "of_age", "owns_coef[x]": "of_x"}
    fits = fit_at(own, {names.get(k, k): x for k, x in values.items()}), fit_at(plain, values)
    later = survey.assign(x=np.linspace(-2, 2, len(survey)))
    for result in (
        lambda fit: fit.predict(later, history=True),
        lambda fit: fit.predict(later, "q1"),
        lambda fit: fit.latent_scores(later),
    ):
        np.testing.assert_allclose(*map(result, fits), atol=1e-6)
