import numpy as np
import pytest

import hcm_pymc as hcm
from tests.oracles.iclv import MODES, choice, ml, model, table

DATA = table().assign(twin=lambda x: 3 * x.age, female=lambda x: 1 - x.male, one=1)


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        (choice("cost + age"), r'nothing about "mode_coef\[age\]".*specific='),
        (choice(specific=dict.fromkeys(MODES, "age")), r"age@bus.*age@car.*age@walk\]\" apart"),
        (hcm.Binary("owns", "age + male + twin"), r'"owns_coef\[age\]", "owns_coef\[twin\]" apart'),
        (hcm.Ordinal("q2", "male + female"), r"male.*female.*apart"),
        (hcm.Continuous("y1", "one"), r"one.*Intercept.*apart"),
    ],
)
def test_terms_that_the_data_cannot_tell_apart_are_named(outcome, message):
    with pytest.raises(hcm.IdentificationError, match=message):
        hcm.ChoiceModel(DATA, outcome)


def test_latents_are_checked_in_utilities_and_in_their_causes():
    with pytest.raises(hcm.IdentificationError, match=r"nothing about \"mode_coef\[a\]"):
        model(DATA, choice("cost + a"))
    with pytest.raises(hcm.IdentificationError, match=r"z_coef\[male\].*z_coef\[female\]"):
        hcm.ICLV(DATA, latents={"z": "male + female"}, indicators=hcm.Continuous(["y1", "y2"], "z"))


def test_fixing_or_tying_one_of_them_is_enough():
    outcome = hcm.Binary("owns", "age + twin")
    expected = pytest.approx(ml(hcm.ChoiceModel(DATA, hcm.Binary("owns", "age"))).loglik)
    for common in (
        {"fixed": {"owns_coef[twin]": 1}},
        {"tied": ["owns_coef[twin]", "owns_coef[age]"]},
    ):
        assert ml(hcm.ChoiceModel(DATA, outcome, **common)).loglik == expected


def test_a_year_and_its_square_are_told_apart():
    data = DATA.assign(year=2000 + 10 * DATA.age)
    raw, centred = (
        ml(hcm.ChoiceModel(data, hcm.Ordinal("q2", f"{x} + I({x}**2)"))) for x in ("year", "age")
    )
    assert raw.converged
    assert raw.loglik == pytest.approx(centred.loglik, abs=1e-5)


@pytest.mark.parametrize(
    ("leak", "outcome"),
    [
        (DATA.owns * 5 + DATA.cost_bus, hcm.Binary("owns", "age + leak")),
        ((DATA.q2 == 4) & (DATA.cost_bus > 2.5), hcm.Ordinal("q2", "age + leak")),
        (DATA["mode"] == "walk", choice(specific={"walk": "leak"})),
    ],
    ids=["complete", "quasi-complete", "choice"],
)
def test_a_perfect_predictor_is_named_and_ml_does_not_converge(leak, outcome):
    with pytest.warns(hcm.DataWarning, match="leak.* predicts some answers perfectly"):
        built = hcm.ChoiceModel(DATA.assign(leak=leak), outcome)
    with pytest.warns(hcm.ConvergenceWarning, match="leak"):
        fit = ml(built)
    assert not fit.converged
    assert "NOT CONVERGED" in str(fit).splitlines()[1]
    assert built.fit("map", progressbar=False).converged


def test_a_latent_with_one_indicator_is_refused():
    with pytest.raises(hcm.IdentificationError, match=r'tell "y1_coef\[z\]", "y1_sd" apart'):
        hcm.ICLV(DATA, latents={"z": None}, indicators=hcm.Continuous("y1", "z"))


@pytest.mark.parametrize("y", [2.0, 3 * DATA.age])
def test_an_outcome_without_any_error_is_named(y, recwarn):
    with pytest.warns(hcm.ConvergenceWarning, match='"y1_sd" vanishes'):
        ml(hcm.ChoiceModel(DATA.assign(y1=y), hcm.Continuous("y1", "age")))
    assert not recwarn


@pytest.mark.parametrize("levels", [[1, 2, 2.5, 3, 4], [0, 1, 2, 3, 4], [1, 2, 3, 4, 5, 6]])
def test_a_level_that_nobody_picked_is_kept_and_predicted(levels):
    with pytest.warns(hcm.DataWarning, match="rests on the prior"):
        built = hcm.ChoiceModel(DATA, hcm.Ordinal("q2", "age", levels=levels))
    fit, plain = (
        built.fit("map", progressbar=False),
        ml(hcm.ChoiceModel(DATA, hcm.Ordinal("q2", "age"))),
    )
    shares = fit.predict().mean()
    assert fit.converged and shares.index.tolist() == levels
    assert (shares > 0).all() and shares.drop([1, 2, 3, 4]).max() < 0.01
    with pytest.warns(hcm.ConvergenceWarning, match="q2_cut"):
        fit = ml(built)
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-4)
    assert np.allclose(fit.summary().iloc[0], plain.summary().iloc[0], rtol=1e-3)
