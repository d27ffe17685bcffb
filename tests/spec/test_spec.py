import dataclasses

import pytest

import hcm_pymc as hcm
from tests.oracles.iclv import choice


def test_a_list_of_responses_is_one_outcome_each():
    parts = hcm.Ordinal(["a", "b"], "z", levels=range(1, 4), missing=9).split()
    assert parts == [hcm.Ordinal(name, "z", levels=[1, 2, 3], missing=[9]) for name in "ab"]
    with pytest.raises(dataclasses.FrozenInstanceError):
        parts[0].formula = "w"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hcm.Ordinal("q", level=[1, 2]), 'Did you mean "levels"'),
        (lambda: hcm.Ordinal("q", levels=[1, 1, 2]), "distinct"),
        (lambda: hcm.Ordinal("q", levels={"low", "high"}), "lowest first"),
        (lambda: hcm.Ordinal("q", levels=[1, 2, 6], missing=[6]), "both levels and missing"),
        (lambda: hcm.Ordinal(["q", "r"], name="s"), "cannot stand for 2 columns"),
        (lambda: hcm.Ordinal("q", ["a", "b"]), "must be a formula"),
        (lambda: hcm.Ordinal("q", link="probt"), 'Choose from "probit"'),
        (lambda: hcm.Binary("q", levels=[1, 2, 3]), "use hcm.Ordinal"),
        (lambda: hcm.Continuous([1.5, 2.5]), "must name a column"),
        (lambda: hcm.Choice("mode", "cost", covariance="full"), 'needs kernel="probit"'),
        (lambda: hcm.Count("n", family="negbin"), '"negative-binomial"'),
        (lambda: hcm.Ranking(["a", "b"]), "a dict like"),
        (lambda: hcm.Ranking({"a": "x", "b": "y"}, nests={"n": ["a"]}), "cannot have nests="),
        (lambda: choice(task="t"), "needs both"),
        (lambda: choice(available="has_car"), "must be a dict"),
        (lambda: choice(task="t", alternative="a"), "name of one column"),
        (lambda: choice(attributes={"cost": ["a", "b"]}), "must be a dict"),
        (lambda: choice(random=["cost"]), "must be a dict"),
        (lambda: choice(nests={"motor": ["bus", "car"]}), 'needs kernel="logit"'),
        (lambda: hcm.Prior("normal"), 'Did you mean "Normal"'),
        (lambda: hcm.Prior("Normal", sd=1), 'no argument "sd"'),
        (lambda: hcm.Prior("Normal", sigma=0), "positive"),
        (lambda: hcm.Prior("Normal", mu=[0, 1]), "one finite number"),
        (lambda: hcm.Prior("Gamma", alpha=2), 'needs "beta"'),
        (lambda: hcm.Prior("Uniform", lower=2, upper=1), "lower below upper"),
    ],
)
def test_a_wrong_specification_says_what_to_write(make, message):
    with pytest.raises(hcm.SpecificationError, match=message):
        make()
