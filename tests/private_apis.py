"""How the tests of other libraries' undocumented behaviour report a change."""

import contextlib


@contextlib.contextmanager
def relying_on(library, api, ours):
    """Turn any failure in the block into one that says what changed and what to mend."""
    try:
        yield
    except Exception as error:
        raise AssertionError(
            f"{library.__name__} {library.__version__} has changed {api}. Mend {ours}."
        ) from error
