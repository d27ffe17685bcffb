"""A `Program` must give what PyTensor's own evaluation does."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

pt = pytest.importorskip("pytensor.tensor")
pytestmark = pytest.mark.extended

from pytensor import function, grad  # noqa: E402
from pytensor.compile.builders import OpFromGraph  # noqa: E402

from hcm_pymc.graphs.evaluation.interpreter import Program, uncompiled  # noqa: E402

X, B, CODES = pt.dvector(), pt.dvector(), pt.lvector()
GRAPHS = {
    "arithmetic": (X * B[0] * B[1] + X + B[2] + 1) ** 3 / (2 + X**2),
    "integers": pt.sqrt(CODES.astype("int8") + 1.0) * B[CODES] + (X > 0) * B[0] + CODES // 2,
    "special": pt.softplus(B[0] * X) + pt.logaddexp(X, B[1]) + pt.gammaln(1 + (X * B[2]) ** 2),
    "pieces": pt.clip(X, -1, 1 + B[0] ** 2) + pt.where(B[1] < X, pt.maximum(X, B[2]), abs(X)),
    "matrices": pt.cos(X[:, None] * np.arange(3)) @ pt.linalg.solve(pt.eye(3) + pt.outer(B, B), B),
    "slices": X * B[::-1].max() * B[1:].set(X[0])[:2].sum() + pt.split(B, [1, 2])[1].sum(),
    "flags": ((X > 0) + (CODES > 0) * 2 + X.astype("int64") + pt.sigmoid(CODES)) * B[0],
    "softmax": X * pt.special.softmax(B, axis=0)[0] + pt.logsumexp(X[:, None] * B, axis=1),
    "inner graph": OpFromGraph([X, B], [pt.tanh(X * B.sum())])(X, B),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_values_and_gradients_are_those_of_pytensor(name):
    outputs = [GRAPHS[name], grad(GRAPHS[name].sum(), B)]
    program = pickle.loads(pickle.dumps(Program([B], outputs, data=[X, CODES])))
    with uncompiled():
        reference = function([X, CODES, B], outputs, on_unused_input="ignore")

    @given(st.integers(0, 2**32), st.integers(1, 6))
    def check(seed, rows):
        rng = np.random.default_rng(seed)
        x, codes, b = rng.normal(size=rows), rng.integers(3, size=rows), rng.normal(size=3)
        with uncompiled():
            expected = reference(x, codes, b)
        for found, own in zip(program.given(x, codes)(b), expected, strict=True):
            np.testing.assert_allclose(found, own, rtol=1e-6, atol=1e-12)

    check()
