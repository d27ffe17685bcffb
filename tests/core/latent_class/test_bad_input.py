"""A slip in the classes is named, with the way out."""

import pytest

import hcm_pymc as hcm
from tests.oracles.latent_class import ITEMS, choice, table

DATA = table(40).assign(one=1.0)
DATA.loc[DATA["id"] != 7, "mode"] = "car"


def with_class(protocol):
    return {"classes": {"a": hcm.Utility(), "b": protocol}}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"classes": None}, "Say which classes"),
        ({"classes": 0}, "must be a number of classes"),
        ({"classes": 2.5}, "must be a number of classes"),
        ({"classes": ["a", "a"]}, "distinct names"),
        ({"classes": 10**9}, "limit is 128"),
        ({"classes": {"a": hcm.Utility}}, r"classes\[.a.\] is"),
        ({"outcome": None}, "needs an outcome"),
        ({"shared": ["cots"]}, r"shared= names .cots.*mean .cost"),
        ({"panel": "indep"}, "Choose from"),
        ({"membership": "agee"}, r"mean .age"),
        ({"membership": 3}, "must be a formula"),
        ({"membership": {"clas2": "age"}}, r"no class.*class2"),
        ({"membership": "stated"}, "one value a person"),
        ({"membership": "one"}, r"cannot tell.*one@class2.*apart in membership"),
        ({"membership": "mode"}, "An outcome as a predictor"),
        ({"membership": hcm.LogitMembership(agent_effects=True)}, 'panel="independent"'),
        ({"membership": hcm.ChoiceSets()}, "Leave classes= out"),
        ({"membership": hcm.OrdinalCriteria({"time": None}, levels=3)}, "make 3 cells"),
        ({"classes": None, "membership": hcm.ChoiceSets({"cra": None})}, "no alternative"),
        (
            {"classes": None, "membership": hcm.BinaryCriteria({"speed": None})},
            "criterion .speed.*terms=",
        ),
        ({"indicators": hcm.Ordinal(ITEMS), "panel": "independent"}, "each task has its own"),
        ({"outcome": choice(random={"time": "skew-normal"})}, "skew-normal taste"),
        (
            {"outcome": choice(random={"time": "normal"}), "likelihood": "full"},
            "mixture over classes",
        ),
        ({"likelihood": "pairwise"}, "mixture over classes"),
        ({"fixed": {"mode_coef[time | class3]": 0}}, "no parameter.*Did you mean"),
        (with_class(hcm.Utility(ignore="tim")), r"ignore= of the class .b. names .tim.*mean .time"),
        (with_class(hcm.Utility(scale=True)), "scale of the class .b. cannot be told"),
        (with_class(hcm.Captive("cra")), r"Class .b. names .cra., which is no alternative"),
        (with_class(hcm.Inertia("male")), "but its alternatives are"),
        (with_class(hcm.Inertia("mode")), "response of the model"),
        (with_class(hcm.Lexicographic("age")), "same for all alternatives"),
        (with_class(hcm.Lexicographic("cost + time")), "as a list"),
        (with_class({"mdoe": hcm.Uniform()}), "no outcome"),
        (
            with_class(hcm.Uniform()) | {"outcome": hcm.Count("rating")},
            "for a Choice or a Ranking",
        ),
        (
            with_class(hcm.Utility(ignore="cost")) | {"outcome": choice(wtp="cost")},
            "Leave wtp= out",
        ),
        ({"classes": {"a": hcm.Captive("walk")}}, "No class has anything to choose"),
        (
            {"classes": {"a": hcm.Captive("car"), "b": hcm.Captive("walk")}},
            "No class can produce the choices of 1 person: 7",
        ),
    ],
)
def test_a_slip_is_named(arguments, message):
    with pytest.raises(hcm.HCMError, match=message):
        hcm.LatentClass(DATA, **{"outcome": choice(), "classes": 2, "person": "id"} | arguments)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hcm.Utility(ignor=["time"]), "Did you mean .ignore"),
        (lambda: hcm.Captive(["bus", "car"]), "one alternative"),
        (lambda: hcm.Lexicographic("cost", highest="time"), "among its attributes"),
        (lambda: hcm.OrdinalCriteria("age"), "takes a dict"),
        (lambda: hcm.OrdinalCriteria({"time": None}, levels=1), "2 or more"),
        (lambda: hcm.OrdinalCriteria({"time": None}, terms={"tim": "time"}), "no criterion"),
        (lambda: hcm.OrdinalCriteria({"time": None}, link="logit"), "correlated=False"),
        (lambda: hcm.BinaryCriteria({"time": []}), "must be a formula"),
    ],
)
def test_a_slip_in_a_protocol_or_a_membership_is_named(make, message):
    with pytest.raises(hcm.SpecificationError, match=message):
        make()


def test_too_many_choice_sets_are_refused_at_once():
    many = DATA.assign(pick=DATA.index % 40)
    with pytest.raises(
        hcm.SpecificationError, match=r"1,099,511,627,776 classes.*always considered"
    ):
        hcm.LatentClass(many, hcm.Choice("pick"), membership=hcm.ChoiceSets())
