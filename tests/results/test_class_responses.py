"""`Fit.class_responses`, against closed forms and a direct sum over a latent."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, ndtr, softmax

import hcm_pymc as hcm
from tests import example_models

CLASSES = ["class1", "class2"]


def ml(model, draws=4):
    return model.fit("ml", random_seed=1, progressbar=False, starts=2, draws=draws)


def test_a_plain_analysis_gives_each_items_probabilities_and_means():
    rng = np.random.default_rng(0)
    high = rng.random(300) < 0.35
    data = pd.DataFrame({x: 1 * (rng.random(300) < 0.2 + 0.6 * high) for x in "abc"})
    data = data.assign(score=rng.normal(50 + 3 * high), trips=rng.poisson(1 + 3 * high))
    items = [hcm.Binary(list("abc")), hcm.Continuous("score"), hcm.Count("trips", family="poisson")]
    fit = ml(hcm.LatentClass(data, classes=2, indicators=items), draws=50)
    found, summary = fit.class_responses(["a", "score", "trips"], draws=50), fit.summary()
    assert list(found.index.names) == ["outcome", "class", "level"]
    for name in CLASSES:
        a, score, trips = (f"{x}_coef[Intercept | {name}]" for x in ("a", "score", "trips"))
        yes = ndtr(fit.params[a])
        assert_allclose(found.loc[("a", name), "estimate"], [1 - yes, yes])
        assert_allclose(found.loc[("trips", name, "mean"), "estimate"], np.exp(fit.params[trips]))
        mean = found.loc[("score", name, "mean")]
        assert mean["estimate"] == pytest.approx(fit.params[score], rel=1e-5)
        assert mean["sd"] == pytest.approx(summary.loc[score, "sd"], rel=0.3)


def test_a_choice_is_averaged_over_the_members_covariates():
    data = example_models.data_of("LatentClass")
    fit = ml(example_models.model("LatentClass", weights="w"))
    p, found = fit.params, fit.class_responses(draws=4).loc["mode", "estimate"].unstack()
    odds = p["membership_coef[Intercept@class2]"]
    second = expit(odds + sum(p[f"membership_coef[{x}@class2]"] * data[x] for x in ("age", "male")))
    for name, share in zip(CLASSES, [1 - second, second], strict=True):
        utility = sum(
            p[f"mode_coef[{x} | {name}]"] * data[[f"{x}_{y}" for y in example_models.MODES]].values
            for x in ("cost", "time")
        )
        utility[:, 1] += p["mode_coef[Intercept@car]"] + p["mode_coef[male@car]"] * data.male
        utility[:, 2] += p["mode_coef[Intercept@walk]"]
        assert_allclose(found.loc[name], np.average(softmax(utility, 1), 0, share * data.w))


@pytest.mark.extended
def test_classes_with_rules_and_an_attitude_add_up_to_the_shares():
    data = example_models.table(100, 3).assign(has_car=lambda x: (x["mode"] == "car") | (x.age > 0))
    classes = {"traders": hcm.Utility(), "quickest": hcm.Lexicographic("time")}
    model = hcm.LatentClass(
        data,
        example_models.choice(available={"car": "has_car"}),
        classes=classes,
        membership="green",
        latents={"green": "age"},
        indicators=example_models.ITEMS,
        person="id",
        fixed={"membership_coef[green@quickest]": 1.5},
    )
    fit = ml(model)
    found, sizes = fit.class_responses(draws=1)["estimate"], fit.class_shares(draws=1)["share"]
    for name in ("mode", "q1"):
        expected = fit.shares(outcome=name, draws=1)["estimate"]
        assert_allclose(sizes @ found[name].unstack(), expected, atol=1e-4)
    # An indicator tells the classes apart only through the latent, which is summed directly here.
    p, (nodes, weights) = fit.params, np.polynomial.hermite_e.hermegauss(40)
    green = p["green_coef[age]"] * data.age.to_numpy()[:, None] + nodes
    member = weights * expit(p["membership_coef[Intercept@quickest]"] + 1.5 * green)
    lowest = ndtr(p["q1_cut[1]"] - p["q1_coef[green]"] * green)
    assert found["q1", "quickest", 1] == pytest.approx(np.average(lowest, weights=member), abs=1e-4)


def test_slips_are_named():
    with pytest.raises(hcm.SpecificationError, match="no classes"):
        example_models.fitted("ChoiceModel").class_responses()
    with pytest.raises(hcm.SpecificationError, match='Did you mean "mode"'):
        example_models.fitted("LatentClass").class_responses("modes")
