"""Inner loops, which numba compiles at their first use and keeps on disk.

A kernel is plain Python, and so is every function that it calls. To step through one in a debugger,
set NUMBA_DISABLE_JIT=1.
"""

import json
import logging
import pickle
import sys
from collections.abc import Callable, Iterator
from dis import Instruction, get_instructions
from functools import cache, wraps
from hashlib import sha256
from inspect import isfunction, ismodule, signature
from pathlib import Path
from time import perf_counter, process_time
from types import CodeType
from typing import Annotated, Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

# The types of a kernel's arguments, besides float, int and bool: element, dimensions and layout.
Vector = Annotated[NDArray, np.dtype(float), 1, "A"]
Indices = Annotated[NDArray, np.dtype(int), 1, "A"]
Mask = Annotated[NDArray, np.dtype(bool), 1, "A"]
Matrix = Annotated[NDArray, np.dtype(float), 2, "A"]
Stack = Annotated[NDArray, np.dtype(float), 3, "A"]
# Loops along contiguous rows use the processor's vector instructions.
Row = Annotated[NDArray, np.dtype(float), 1, "C"]
Rows = Annotated[NDArray, np.dtype(float), 2, "C"]
Blocks = Annotated[NDArray, np.dtype(float), 3, "C"]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_SECONDS_COMPILING: dict[Callable[[], float], float] = {perf_counter: 0.0, process_time: 0.0}
_CONSTANT = (int, float, complex, str, tuple, np.generic, np.ndarray)
# Sums may be reordered, but infinities and NaN keep their meaning, and division by zero is NumPy's.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_say_once = cache(logging.getLogger(__name__).info)


def kernel(function: _Function) -> _Function:
    """Compile a function for the types of its annotations. Call it with positional arguments."""

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return _compiled(function)(*arguments)

    return cast(_Function, call)


def add(into: NDArray, weight: float, row: NDArray) -> None:
    """Within a kernel, add a multiple of a row to the start of another."""
    for j in range(len(row)):
        into[j] += weight * row[j]


def without_compiling(clock: Callable[[], float]) -> float:
    """Return `time.perf_counter` or `time.process_time`, less what making kernels ready took."""
    return clock() - _SECONDS_COMPILING[clock]


@cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    started = {clock: clock() for clock in _SECONDS_COMPILING}
    compiled = _compile(function)
    for clock, seconds in started.items():
        _SECONDS_COMPILING[clock] += clock() - seconds
    return compiled


def _compile(function: Callable[..., Any]) -> Callable[..., Any]:
    import numba
    from numba.core.event import install_timer

    def as_type(annotation: Any) -> Any:
        if annotation in (float, int, bool):
            return numba.from_dtype(np.dtype(annotation))
        element, dimensions, layout = annotation.__metadata__
        return numba.types.Array(numba.from_dtype(element), dimensions, layout)

    # numba would notice a change to the kernel's own file only, and run stale code after any other.
    options = json.dumps(_OPTIONS, default=sorted).encode()  # a set's order varies by process
    digest = sha256(options + b"".join(_ingredients(function))).hexdigest()[:12]
    function.__qualname__ = f"{function.__name__}_{digest}"  # which names the cache's files
    types = tuple(as_type(each.annotation) for each in signature(function).parameters.values())
    with install_timer("numba:compile", _explain_the_wait):  # not called for a kernel from disk
        try:
            return numba.njit([types], cache=True, **_OPTIONS)(function)
        except (RuntimeError, OSError):  # there is no folder to keep it in, or the disk is full
            return numba.njit([types], **_OPTIONS)(function)


def _explain_the_wait(_seconds: float) -> None:
    """Tell someone at a terminal, once, why the first run is slow. Logs stay alike in every run."""
    if sys.stderr and sys.stderr.isatty():
        _say_once("Compiling the inner loops. This is done once, and may take half a minute.")


def _ingredients(function: Callable[..., Any]) -> Iterator[bytes]:
    """Yield the sources and constants that a function is made of, and let kernels call them."""
    yield Path(function.__code__.co_filename).read_bytes()
    steps = list(_instructions(function.__code__))
    names = dict.fromkeys(each.argval for each in steps if each.opname == "LOAD_GLOBAL")
    attributes = dict.fromkeys(each.argval for each in steps if each.opname == "LOAD_ATTR")
    for value in map(function.__globals__.get, names):
        if isfunction(value):
            _make_callable(value)
            yield from _ingredients(value)
        elif ismodule(value):
            members = map(vars(value).get, attributes)
            yield from (pickle.dumps(each) for each in members if isinstance(each, _CONSTANT))
        else:
            yield pickle.dumps(value)


def _instructions(code: CodeType) -> Iterator[Instruction]:
    """Yield the instructions of a function, and of the functions and comprehensions within it."""
    yield from get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)


@cache
def _make_callable(function: Callable[..., Any]) -> None:
    from numba.extending import register_jitable

    register_jitable(**_OPTIONS)(function)
