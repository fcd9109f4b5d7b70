"""Finish a feeder that was just read, and hold it against the solution of the tool that read it."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dsse_lib.errors import ConvergenceError, InputError
from dsse_lib.network.feeder import GROUND, PHASES, Branch, Feeder, name_some
from dsse_lib.network.power_flow import power_flow, solver_of

EARTHING = "reactor.earthing_"  # how the names of the branches that we add begin
_NOTED_PU = 1e-4  # a larger difference at any node is reported
_REFUSED_PU = 0.1  # a larger difference at half of the nodes is another solution altogether
_FLOATING_PU = 2.0  # no grounded section moves this far under its own loads


def checked(feeder: Feeder, reference_pu: NDArray, origin: str, tool: str) -> Feeder:
    """Return the feeder ready for use. Its power flow has to give `tool`'s voltages (N,)."""
    feeder = _with_notes_and_ratings(feeder, reference_pu)
    error_pu = _errors_pu(feeder, reference_pu)
    if error_pu.max() > _NOTED_PU:
        feeder = _earthed(feeder, reference_pu)
        error_pu = _errors_pu(feeder, reference_pu)
    phases = feeder.live & feeder.nodes["phase"].isin(PHASES).to_numpy()
    if np.median(error_pu[feeder.live]) > _REFUSED_PU:
        lowest = np.where(phases, np.abs(reference_pu), np.inf).argmin()
        raise ConvergenceError(
            f"{origin}: {tool} solves this model, but its state cannot be reached with every load "
            "and generator at constant power. The lowest voltage is "
            f"{abs(reference_pu[lowest]):.2f} p.u., at bus {feeder.nodes['bus'].iloc[lowest]}. "
            "Look for an overloaded branch, or for generators that hold up a transmission grid."
        )
    if error_pu.max() > _NOTED_PU:
        note = (
            f"At constant power the voltages differ from those of {tool} by up to "
            f"{error_pu.max():.2g} p.u., at bus {feeder.nodes['bus'].iloc[error_pu.argmax()]}."
        )
        feeder = replace(feeder, notes=(*feeder.notes, note))
    return feeder


def _errors_pu(feeder: Feeder, reference_pu: NDArray) -> NDArray:
    """Return how far each live node is from the reference; infinite if there is no solution."""
    try:
        return np.abs(power_flow(feeder).voltage_pu - reference_pu) * feeder.live
    except ConvergenceError:
        return np.full(len(reference_pu), np.inf)


def _with_notes_and_ratings(feeder: Feeder, reference_pu: NDArray) -> Feeder:
    """Name the dead sections, and give a size to the injections that the model leaves at zero."""
    notes, nodes, injections = list(feeder.notes), feeder.nodes, feeder.injections
    if not np.isfinite(feeder.admittance.data).all():
        faulty = (b.name for b in feeder.branches if not np.isfinite(b.admittance_s).all())
        raise InputError(f"{name_some(faulty)} has no impedance. Give it one, however small.")
    if not feeder.live.all():
        dead = nodes[~feeder.live]
        partly = dead["bus"].isin(nodes["bus"][feeder.live])
        names = dead["bus"].where(~partly, dead["bus"] + "." + dead["phase"])
        notes.append(f"Dead, with no path to the source: bus {name_some(names)}.")
    if injections.empty:
        notes.append("The model has no load or generator, so readings can move only its source.")
    if not feeder.supplied.all():
        notes.append(f"Not supplied: {name_some(injections['element'][~feeder.supplied])}.")
    highest_pu = nodes.assign(v=np.abs(reference_pu))[feeder.live].groupby("bus", sort=False)["v"]
    odd = highest_pu.max().loc[lambda v: v.between(0.01, 0.6) | (v > 1.4)]
    if len(odd):
        notes.append(f"Far from 1 p.u., so check the voltage bases: bus {name_some(odd.index)}.")
    unrated = injections["rated_kva"] < 1e-9
    if unrated.any():
        # Estimators scale their doubt by the rating, and would hold an unrated load at zero.
        usual_kva = 1.0 if unrated.all() else injections["rated_kva"][~unrated].median()
        injections = injections.assign(rated_kva=injections["rated_kva"].mask(unrated, usual_kva))
        notes.append(
            f"No power or rating in the model, so rated at {usual_kva:.3g} kVA a phase: "
            f"{name_some(injections['element'][unrated])}."
        )
    if len(notes) == len(feeder.notes):
        return feeder
    return replace(feeder, injections=injections, notes=tuple(notes))


def _earthed(feeder: Feeder, reference_pu: NDArray) -> Feeder:
    """Hold the neutral point of sections that nothing but their loads connects to ground.

    Wye loads behind a delta winding are the usual case. OpenDSS finds their neutral point from the
    loads' admittances, but constant powers leave it undetermined. Each such bus gets an earthing
    branch, which carries no current in the nominal state and so leaves that state exact.
    """
    solver, legs = solver_of(feeder), feeder.injections
    turned = np.exp(1j * np.arange(len(legs)))  # so that balanced loads do not cancel
    shift_pu = solver.voltages(legs["rated_kva"].to_numpy() * turned) - solver.no_load_pu
    floating = legs[np.abs(solver.incidence @ shift_pu) > _FLOATING_PU]
    bus_of = feeder.nodes["bus"].to_numpy()
    nodes_of = feeder.nodes.reset_index(drop=True)[feeder.live].groupby("bus").groups
    added = {}
    for bus, own in floating.groupby(bus_of[floating["node"]]):
        nodes = np.asarray(nodes_of[bus])
        moves = np.abs(shift_pu[nodes]) > 0.5 * np.abs(shift_pu[nodes]).max()
        # The branch sees w @ v, which is zero now and 1 for a unit shift of the floating nodes.
        conditions = [reference_pu[nodes], moves] + ([] if moves.all() else [np.ones(len(nodes))])
        wanted = np.eye(len(conditions))[1]
        w = np.linalg.lstsq(np.array(conditions), wanted, rcond=1e-3)[0]
        is_common = moves.sum() > 1 or (own["return_node"] != GROUND).all()
        if is_common and np.allclose(np.array(conditions) @ w, wanted):
            siemens = 3000 * own["rated_kva"].sum() / feeder.base_v[nodes[0]] ** 2
            admittance_s = siemens * np.outer(w.conj(), w)
            added[bus] = Branch(f"{EARTHING}{bus}", nodes[None], admittance_s)
    if not added:
        return feeder
    note = (
        "Only loads connect these to ground, so their neutral point is held where the nominal "
        f"state has it: bus {name_some(added)}."
    )
    return replace(
        feeder, branches=(*feeder.branches, *added.values()), notes=(*feeder.notes, note)
    )
