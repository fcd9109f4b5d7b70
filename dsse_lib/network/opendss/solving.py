"""Solve one snapshot in an engine, whatever mode its script left it in."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dsse_lib.network.opendss.engine import each

EARTH = "load.dsse_earth_"  # how the names of our own temporary elements begin
# 1,000 S. A Fault would not do, as the engine leaves those out when it calculates the bases.
_EARTHING = "phases=1 kv=1 kw=1e6 kvar=0 model=2 status=fixed"
_CONTROLS_OFF, _CONTROLS_STATIC = -1, 0
_CONTROLS_DID_NOT_SETTLE = 485  # the engine's error number


def solve(engine: Any) -> bool:
    """Solve with the script's tolerance, and return whether the controls came to rest."""
    if engine.Solution.ControlMode() != _CONTROLS_OFF:  # timed controls wait for a clock
        engine.Solution.ControlMode(_CONTROLS_STATIC)
    at_rest = _solve_once(engine)
    if nodes := _floating_nodes(engine, has_failed=not _is_solved(engine)):
        with _earthed(engine, nodes):
            at_rest = _solve_once(engine)
    return at_rest


def calculate_bases(engine: Any) -> None:
    """Give each bus the listed base that is nearest to its voltage without load."""
    engine.Text.Command("calcvoltagebases")
    if nodes := _floating_nodes(engine, has_failed=False):
        with _earthed(engine, nodes):
            engine.Text.Command("calcvoltagebases")


def settle(engine: Any) -> tuple[bool, bool]:
    """Solve under the controls, then precisely. Return whether it converged, and came to rest."""
    solution, controls = engine.Solution, engine.Solution.ControlMode()
    iterations, tolerance = max(solution.MaxIterations(), 200), solution.Convergence()
    solution.MaxIterations(iterations)
    solution.MaxControlIterations(max(solution.MaxControlIterations(), 200))
    at_rest = solve(engine)
    converged = _is_solved(engine)
    engine.Text.Command("set controlmode=off tolerance=1e-9 maxiterations=100")
    solve(engine)  # may stop short of this tolerance, on rounding noise
    solution.ControlMode(controls)
    solution.Convergence(tolerance)
    return converged and bool(np.isfinite(engine.Circuit.AllBusVMag()).all()), at_rest


def _is_solved(engine: Any) -> bool:
    """Return whether the last solution converged to numbers."""
    return engine.Solution.Converged() and bool(np.isfinite(engine.Circuit.AllBusVMag()).all())


def _solve_once(engine: Any) -> bool:
    try:
        engine.Text.Command("solve")
    except engine.DSSException as error:
        if error.args[0] != _CONTROLS_DID_NOT_SETTLE:
            raise
        return False
    return True


def _floating_nodes(engine: Any, has_failed: bool) -> list[str]:
    """Return the nodes that no element couples to a source, if they spoil the whole solution.

    They do if their matrix is singular. The engine may then fail, but it may also keep its last
    voltages, or none, and report that it has converged.
    """
    names = np.array(engine.Circuit.YNodeOrder())
    matrix = sparse.csc_array(engine.YMatrix.getYsparse(False), shape=(len(names),) * 2)
    island = connected_components(abs(matrix) > 0, directed=False)[1]
    fed = [n - 1 for _ in each(engine, "vsource") for n in engine.CktElement.NodeRef() if n]
    is_dead = ~np.isin(island, island[fed])
    if is_dead.any() and not has_failed:
        with suppress(RuntimeError):
            splu(matrix[is_dead][:, is_dead])
            return []
    return names[is_dead].tolist()


@contextmanager
def _earthed(engine: Any, nodes: list[str]) -> Iterator[None]:
    """Earth some nodes, which are dead anyway, until the block ends."""
    earths = [f"{EARTH}{engine.Circuit.NumCktElements() + k}" for k in range(len(nodes))]
    for earth, node in zip(earths, nodes, strict=True):
        engine.Text.Command(f'new {earth} {_EARTHING} bus1="{node}"')
    engine.YMatrix.SolutionInitialized(False)
    yield
    for earth in earths:
        engine.Circuit.Disable(earth)
