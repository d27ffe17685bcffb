"""An expression with latents equals the sum into which it is expanded."""

import math

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from hcm_pymc.design.formulas.expression import parse_expression
from hcm_pymc.design.formulas.latent_forms import expanded

LATENTS = ("u", "v")
VALUES = dict(zip("xyuv", np.random.default_rng(0).uniform(0.2, 1.0, (4, 5)), strict=True))


def filled(patterns, *parts):
    return st.builds(str.format, st.sampled_from(patterns), *parts)


PLAIN = st.sampled_from(["x", "np.log(y)", "2", "(x > 0.5) * 1", "(x - y)"])
LINEAR = filled(["{} * u + {}", "v * {} - u * {}", "-(u + {}) * {}"], PLAIN, PLAIN)
EXPONENTIAL = filled(["np.exp({})", "y ** ({})", "x / np.exp({})", "np.exp({}) ** y"], LINEAR)
OF_TWO = ["({}) + ({})", "({}) - ({})", "({}) * ({})", "np.where(x > y, {}, {})"]
EXPRESSIONS = st.recursive(
    PLAIN | st.sampled_from(LATENTS) | EXPONENTIAL,
    lambda own: filled(OF_TWO, own, own) | filled(["-({})", "({}) ** 2", "({}) / y"], own),
    max_leaves=5,
)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(EXPRESSIONS)
def test_summands_add_up_to_the_expression(text):
    expression, total = parse_expression(text, "a test"), 0.0
    for factor, latents, exponent in expanded(expression, LATENTS, "a test"):
        assert all(x.names.isdisjoint(LATENTS) for x in (factor, *exponent.values()))
        linear = sum(x.evaluate(VALUES) * VALUES[name] for name, x in exponent.items())
        total += factor.evaluate(VALUES) * math.prod(VALUES[x] for x in latents) * np.exp(linear)
    assert_allclose(total, expression.evaluate(VALUES), rtol=1e-9, atol=1e-9)
