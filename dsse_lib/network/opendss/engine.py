"""A private OpenDSS engine, kept apart from whatever the caller does with OpenDSS."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from threading import RLock
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsse_lib.network.branch import GROUND

# The library keeps these for the whole process, so other threads see ours while a model is read.
_FLAGS = {
    "DSS_{}_AllowChangeDir": 0,
    "DSS_{}_AllowDOScmd": 0,
    "DSS_{}_AllowEditor": 0,
    "DSS_{}_AllowForms": 0,
    "DSS_{}_COMErrorResults": 1,
    "DSS_{}_CompatFlags": 0,
    "DSS_{}_EnableArrayDimensions": 0,
    "Error_{}_EarlyAbort": 1,
    "Error_{}_ExtendedErrors": 1,
}
_FLAGS_IN_USE = RLock()


def imported_opendss() -> Any:
    """Return OpenDSSDirect, loaded so that any thread can use it.

    Its Pascal runtime keeps the address of the environment, and reads there when a new thread
    first calls it. The C library may have moved that array by then, so it gets one that stays.
    """
    with _FLAGS_IN_USE:
        if sys.platform == "linux" and "dss_python_backend" not in sys.modules:
            libc, entries = ctypes.CDLL(None), ctypes.POINTER(ctypes.c_void_p)
            libc.calloc.restype, environ = entries, ctypes.c_void_p.in_dll(libc, "environ")
            old = ctypes.cast(environ.value or 0, entries)
            length = next(k for k in count() if not old or not old[k])
            lasting = libc.calloc(length + 1, size := ctypes.sizeof(ctypes.c_void_p))
            environ.value = ctypes.memmove(lasting, old, length * size)
        import opendssdirect

    return opendssdirect


@contextmanager
def own_settings() -> Iterator[None]:
    """Give the library's process-wide settings our values, and the caller's back afterwards."""
    opendssdirect = imported_opendss()
    # Its C functions, since the wrappers would raise and clear a caller's pending error.
    library, errors = opendssdirect.dss_lib, opendssdirect.Error

    def put(flags: dict[str, int], use_exceptions: bool) -> None:
        for flag, value in flags.items():
            getattr(library, flag.format("Set"))(value)
        errors.UseExceptions(use_exceptions)

    with _FLAGS_IN_USE:
        theirs = {flag: getattr(library, flag.format("Get"))() for flag in _FLAGS}
        used_exceptions = errors.UseExceptions()
        put(_FLAGS, True)
        try:
            yield
        finally:
            put(theirs, used_exceptions)


@own_settings()
def new_engine() -> Any:
    """Return an engine with no circuit. Use it inside `own_settings`."""
    engine = imported_opendss().NewContext()
    engine.Basic.AdvancedTypes(False)
    engine.Text.Command("set defaultbasefrequency=60")  # the environment may have said otherwise
    return engine


def each(engine: Any, kind: str, enabled: bool = True) -> Iterator[str]:
    """Make each element of a class the active one in turn, and yield its name."""
    engine.Circuit.SetActiveClass(kind)
    more = engine.ActiveClass.First()
    while more:
        if engine.CktElement.Enabled() == enabled:
            yield engine.CktElement.Name().lower()
        more = engine.ActiveClass.Next()


def as_complex(pairs: list[float]) -> NDArray:
    """Return the complex numbers of the engine's list of real and imaginary parts."""
    return np.array(pairs, float).view(complex)


def primitive_admittance(engine: Any) -> NDArray:
    """Return the active element's admittance in siemens, which the engine lists by columns."""
    values = as_complex(engine.CktElement.YPrim())
    size = round(len(values) ** 0.5)
    return values.reshape(size, size).T


def node_numbers(engine: Any, number: dict[str, int]) -> NDArray:
    """Return our number of each node by the engine's, whose first is ground.

    `number` has ours by name, and gains the nodes that are new to it.
    """
    order = engine.Circuit.YNodeOrder()
    return np.array([GROUND, *(number.setdefault(name.lower(), len(number)) for name in order)])
