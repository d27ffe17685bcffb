"""How kernels are compiled: without the GIL, with IEEE division, and cached on disk."""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(r"^from hcm_pymc\.kernels\.([\w.]+) import", re.MULTILINE)


@functools.cache
def source_digest(path: str) -> str:
    """Hash a kernel module together with the kernel modules that it imports."""
    source = Path(path).read_text(encoding="utf-8")
    imported = (_PACKAGE / f"{name.replace('.', '/')}.py" for name in _IMPORT.findall(source))
    parts = [source, *(source_digest(str(file)) for file in imported if file.exists())]
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:12]


def _versioned(function: Any) -> Any:
    # Numba notices an edit of the function's own file only. It names the cache file after
    # __qualname__, so a digest there also retires code inlined from the other modules.
    function.__qualname__ = f"{function.__name__}_{source_digest(function.__code__.co_filename)}"
    return function


def entry(function: Callable[..., Any]) -> Any:
    """Compile a kernel that Python calls."""
    return numba.njit(cache=True, nogil=True, error_model="numpy")(_versioned(function))


def brief(function: Callable[..., Any]) -> Any:
    """Compile a kernel so quick that it keeps the GIL: winning it back would take longer."""
    return numba.njit(cache=True, error_model="numpy")(_versioned(function))


def callback(signature: Any, helper: Any) -> Any:
    """Compile a helper for other kernels to call by address, so that each compiles on its own."""
    source = helper.py_func
    function = FunctionType(source.__code__, source.__globals__)
    return numba.cfunc(signature, cache=True, error_model="numpy")(_versioned(function))


def helper(function: Callable[..., Any], inline: bool = False, **flags: bool) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(
        error_model="numpy",
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        forceinline=inline,
        **flags,
    )(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper into its callers, which then pay only for the results that they use."""
    return helper(function, inline=True)


def borrowing(function: Callable[..., Any]) -> Any:
    """Inline a helper that only uses its caller's arrays, and so need not count references.

    The counts are atomic, and threads that share an array would queue for them.
    """
    return helper(function, inline=True, _nrt=False)
