"""Describe the public interface: signatures, parameter labels, and the layout of each table.

``python -m tests.releases.interface FOLDER`` records it for a release. Run that once, on the
released commit, and never rewrite the record.
"""

import dataclasses
import inspect
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import hcm_pymc as hcm
from tests import example_models

MODULES = ["datasets", "stats", "ops", "distributions"]
SAVED = Path(__file__).parents[1] / "results" / "saved" / "format1"


def arguments(function):
    """List the name, kind and default of each argument."""
    given = inspect.signature(function).parameters.values()
    return [
        [x.name, x.kind.name, None if x.default is x.empty else repr(x.default)]
        for x in given
        if x.name not in ("self", "cls", "fit")
    ]


def public_objects():
    """Yield each public object, and each public member of a class, with its dotted name."""
    owners = {"hcm": hcm} | {f"hcm.{name}": getattr(hcm, name) for name in MODULES}
    for prefix, module in owners.items():
        for name in sorted(set(module.__all__) - set(MODULES)):
            yield f"{prefix}.{name}", (value := getattr(module, name))
            bases = inspect.getmro(value) if inspect.isclass(value) else ()
            own = {x for base in bases if base.__module__.startswith("hcm_") for x in vars(base)}
            for member in sorted(x for x in own if not x.startswith("_")):
                yield f"{prefix}.{name}.{member}", getattr(value, member)


def signatures():
    """Give the arguments of what can be called, the bases of errors, and None for attributes."""
    found = {}
    for name, value in public_objects():
        if inspect.isclass(value) and issubclass(value, Exception):
            found[name] = {"bases": [base.__name__ for base in inspect.getmro(value)]}
        elif inspect.isclass(value) and dataclasses.is_dataclass(value):
            found[name] = {"arguments": arguments(value.__init__)}
        elif inspect.isclass(value) or inspect.isroutine(value):
            is_cached = hasattr(value, "attrname")
            found[name] = None if is_cached else {"arguments": arguments(value)}
        else:
            found[name] = None
    return found


def labelled_models():
    """Define models that between them have every kind of parameter label."""
    data = example_models.table(150, 4)
    data["trips"] = np.random.default_rng(0).poisson(2, len(data))
    for j, mode in enumerate(example_models.MODES):
        data[f"rank_{mode}"] = 1 + (data.index + j) % 3
    people, own = data.drop_duplicates("id"), {"person": "id"}
    ranks = {mode: f"rank_{mode}" for mode in example_models.MODES}
    skewed = {"time": "skew-normal", "cost": "-lognormal", "Intercept@car": "normal"}
    nests = {"road": ["bus", "car"], "green": ["bus", "walk"]}
    outcomes = {
        "random coefficients": example_models.choice("C(region)", random=skewed, correlated=True),
        "willingness-to-pay space": example_models.choice(wtp="cost", scale="male"),
        "cross-nested": example_models.choice(nests=nests),
        "full probit": example_models.choice(kernel="probit", covariance="full"),
        "diagonal probit": example_models.choice(kernel="probit", covariance="diagonal"),
        "ranking": hcm.Ranking(ranks, "cost"),
        "single indices": [
            hcm.Count("trips", "age", random={"Intercept": "normal"}),
            hcm.Continuous("cost_bus", "age:male + np.log(price)"),
        ],
    }
    models = {name: hcm.ChoiceModel(data, x, **own) for name, x in outcomes.items()}
    models["binary"] = hcm.ChoiceModel(people, hcm.Binary("male", "age", name="man"))
    models |= {builder: example_models.model(builder) for builder in example_models.BUILDERS}
    models["two skewed latents"] = hcm.ICLV(
        people,
        latents={"green": "age", "keen": "male"},
        indicators=[example_models.ITEMS, hcm.Continuous(["x", "y", "price", "w"], "keen")],
        skew=True,
        correlate=[("x", "y")],
    )
    classes = {
        "protocols": {
            "classes": {
                "all": hcm.Utility(),
                "noisy": hcm.Utility(scale=True),
                "drivers": hcm.Captive("car"),
            },
            "membership": hcm.ProbitMembership("age"),
            "shared": ["cost"],
        },
        "ordinal criteria": {"membership": hcm.OrdinalCriteria({"time": "age", "cost": None})},
        "binary criteria": {"membership": hcm.BinaryCriteria({"time": ["age", "male"]})},
        "choice sets": {"membership": hcm.ChoiceSets({"car": "male"})},
    }
    models |= {
        name: hcm.LatentClass(data, example_models.choice(), **x, **own)
        for name, x in classes.items()
    }
    models["spatial skew"] = hcm.SpatialGOR(
        people,
        hcm.Binary("male", "age"),
        coordinates=["x", "y"],
        spatial_weights=hcm.Nearest(5),
        skew="independent",
    )
    return models


def labels():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hcm.HCMWarning)
        return {name: x.parameters.index.tolist() for name, x in labelled_models().items()}


def _tables(builder):
    """Make every table that a saved fit of a builder returns."""
    fit, data = hcm.load(SAVED / f"{builder}.nc"), example_models.data_of(builder)
    asked, is_spatial = (
        {"outcome": example_models.outcome_of(builder), "draws": 2},
        builder == "SpatialGOR",
    )
    gain, cost, column = ("age", "price", "price") if is_spatial else ("time", "cost", "cost_car")
    dearer = data.assign(**{column: data[column] + 0.5})
    tables = {
        "parameters": fit.model.parameters,
        "summary": fit.summary(),
        "predict": fit.predict(data.head(40) if not is_spatial else None, **asked),
        "shares": fit.shares(by="region", **asked),
        "scenario": fit.scenario(dearer, **asked),
        "treatment_effects": fit.treatment_effects("male", **asked),
        "elasticities": fit.elasticities(cost, **asked),
        "marginal_effects": fit.marginal_effects("male", **asked),
        "wtp": fit.wtp(gain, cost, **asked),
        "discount_rate": fit.discount_rate(cost, gain, **asked),
        "measures": fit.measures(),
        "score": fit.score(data, draws=2),
        "compare": hcm.compare({"a": fit, "b": fit}, draws=100),
        "non_nested_test": hcm.non_nested_test(fit, fit),
    }
    if builder == "ChoiceModel":
        plain = [hcm.ChoiceModel(data, example_models.choice(x)) for x in (None, "male")]
        small, large = (model.fit("ml", se="robust", progressbar=False) for model in plain)
        quiet = {"random_seed": 0, "progressbar": False}
        tables |= {
            "robust summary": large.summary(),
            "consumer_surplus": large.consumer_surplus(dearer, cost, draws=2),
            "individual_tastes": fit.individual_tastes(draws=1),
            "check": large.check(draws=100),
            "check_prior": large.model.check_prior(draws=100),
            "cross_validate": large.cross_validate(2, **quiet),
            "bootstrap": large.bootstrap(2, **quiet),
            "recover": large.model.recover(large.params, 2, **quiet),
            "likelihood_ratio_test": hcm.likelihood_ratio_test(small, large),
        }
    if builder == "ICLV":
        tables["latent_scores"] = fit.latent_scores(draws=1)
    if builder == "LatentClass":
        tables |= {
            "class_probabilities": fit.class_probabilities(),
            "class_shares": fit.class_shares(draws=2),
            "class_profiles": fit.class_profiles(),
            "compare_classes": hcm.compare_classes([fit]),
        }
    if is_spatial:
        tables["spatial_effects"] = fit.spatial_effects(draws=2)
        tables["choose_band"] = fit.model.choose_band([10.0], draws=2)
    return tables


def layouts(builder):
    """Give the names of each table's index, and its columns; for a Series, its labels."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hcm.HCMWarning)
        tables = _tables(builder)
    return {
        name: {
            "index": list(x.index.names),
            "columns": (x.index if isinstance(x, pd.Series) else x.columns).tolist(),
        }
        for name, x in tables.items()
    }


if __name__ == "__main__":
    record = {
        "signatures": signatures(),
        "labels": labels(),
        "tables": {builder: layouts(builder) for builder in example_models.BUILDERS},
    }
    for part, entries in record.items():
        lines = ",\n".join(f" {json.dumps(k)}: {json.dumps(x)}" for k, x in entries.items())
        Path(sys.argv[1], f"{part}.json").write_text(f"{{\n{lines}\n}}\n")
