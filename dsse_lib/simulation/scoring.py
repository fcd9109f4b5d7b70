"""Scores any methods on any cases, all on the same readings."""

import copy
import inspect
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dsse_lib.compiled import without_compiling
from dsse_lib.errors import InputError
from dsse_lib.estimators.registry import METHODS, estimate, function_of
from dsse_lib.parallel import sweep
from dsse_lib.simulation.case import Case

Method = str | Callable[..., Any] | tuple[str | Callable[..., Any], Mapping[str, Any]]
_SCORES = ["rmse_pu", "coverage_95", "step_ms"]


def compare(
    cases: Case | Iterable[Case] | Mapping[str, Case | Iterable[Case]],
    methods: Method | Iterable[Method] | Mapping[str, Method],
    *,
    each_seed: bool = False,
    jobs: int | None = 1,
) -> pd.DataFrame:
    """Run each method on each case, and score it.

    A method that fails on any seed has no scores, since the mean of the others would flatter it.

    Args:
        cases: One case, several, or a mapping from names of your own to either. Cases that differ
            only in their seed are repeats.
        methods: One method, several, or a mapping from labels to methods. A method is a name that
            `estimate` takes, a function `(feeder, readings)`, or either in a pair with a dict of
            options. A named method that trains does so on the case's `training_steps`.
        each_seed: Give a row for each run, with its `seed`, in place of means and spreads.
        jobs: The number of processes, or None for every core.

    Returns:
        A row for each `method` and `case`. It has the means over the seeds of `rmse_pu` (of the
        voltage magnitudes), `coverage_95` (NaN without intervals) and `step_ms` (wall time), the
        number of `seeds`, and the spread `rmse_std_pu`, `rmse_min_pu` and `rmse_max_pu`. The column
        `error` says why a method failed, and is otherwise empty.
    """
    named, labelled = _named_cases(cases), _labelled(methods)
    run = partial(_rows_of, labelled)
    # One process stays in this one, so that any function will do, whether it pickles or not.
    rows = map(run, named) if jobs == 1 else sweep(run, named, jobs=jobs)
    columns = ["method", *_SCORES, "case", "seed", "error"]
    runs = pd.DataFrame([row for of_case in rows for row in of_case], columns=columns)
    return runs if each_seed else summarise(runs)


def summarise(runs: pd.DataFrame) -> pd.DataFrame:
    """Return the table of `compare` from the one that it gives with `each_seed`."""
    rows = []
    for (case, method), group in runs.groupby(["case", "method"], sort=False):
        failed, errors_pu = group[group["error"].fillna("") != ""], group["rmse_pu"].to_numpy()
        error = "".join(failed["error"][:1])
        if error and len(group) > 1:
            error = f"{len(failed)} of {len(group)} failed. Seed {failed['seed'].iloc[0]}: {error}"
        rows.append(
            {"method": method, **group[_SCORES].mean(skipna=False), "case": case}
            | {"seeds": len(group), "rmse_std_pu": group["rmse_pu"].std(skipna=False)}
            | {"rmse_min_pu": errors_pu.min(), "rmse_max_pu": errors_pu.max(), "error": error}
        )
    return pd.DataFrame(rows)


def _rows_of(methods: dict[str, Method], named: tuple[str, Case]) -> list[dict[str, Any]]:
    name, case = named
    return [
        {"method": label, "case": name, "seed": case.seed, **_scores(case, method)}
        for label, method in methods.items()
    ]


def _scores(case: Case, method: Method) -> dict[str, Any]:
    estimator, options = method if isinstance(method, tuple) else (method, {})
    if isinstance(estimator, str) and estimator in METHODS:
        # Imported before the clock starts.
        run = function_of(estimator)
        if "training_steps" in inspect.signature(run).parameters:
            options = {"training_steps": case.training_steps, **options}
    # Copies, so that no method can change what the next one gets.
    feeder, readings = copy.deepcopy(case.feeder), case.readings.copy()
    try:
        start_s = without_compiling(time.perf_counter)
        found = estimate(feeder, readings, estimator, **options)
        step_ms = 1e3 * (without_compiling(time.perf_counter) - start_s) / len(case.truth.times)
        score = case.score(found)
    except (Exception, SystemExit) as error:  # anyone's code may fail in any way
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        return dict.fromkeys(_SCORES, np.nan) | {"error": cause}
    scores = score["rmse_pu"], score["coverage"], step_ms
    return dict(zip(_SCORES, scores, strict=True)) | {"error": ""}


def _named_cases(cases: Any) -> list[tuple[str, Case]]:
    if isinstance(cases, Mapping):
        named = [(str(label), case) for label, group in cases.items() for case in _cases(group)]
    else:
        listed = _cases(cases)
        named = [(_name_among(case, listed), case) for case in listed]
    if not named:
        raise InputError("There is no case to compare the methods on. Make one with `simulate`.")
    (name, seed), count = Counter((name, case.seed) for name, case in named).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"Two cases are named {name!r} and have the seed {seed}. Give repeats other seeds, "
            "and different cases a name each: compare({'name': case}, ...)."
        )
    return named


def _cases(group: Any) -> list[Case]:
    is_many = isinstance(group, Iterable) and not isinstance(group, str | pd.DataFrame)
    cases = list(group) if is_many else [group]
    for case in cases:
        if not isinstance(case, Case):
            raise InputError(f"A {type(case).__name__} is no case. Make one with `simulate`.")
    return cases


def _name_among(case: Case, cases: list[Case]) -> str:
    """Return its name, with the options in which its namesakes differ: those are no repeats."""
    namesakes = [other.options for other in cases if other.name == case.name]
    differing = [
        f"{key}={value}"
        for key, value in case.options.items()
        if any(not np.array_equal(options.get(key, value), value) for options in namesakes)
    ]
    return ", ".join([case.name, *differing])


def _labelled(methods: Any) -> dict[str, Method]:
    if isinstance(methods, Mapping):
        pairs = list(methods.items())
    else:
        is_many = isinstance(methods, Iterable) and not _is_method(methods)
        pairs = [(_label(each), each) for each in (methods if is_many else [methods])]
    labelled: dict[str, Method] = {}
    for label, method in pairs:
        if not _is_method(method):
            raise InputError(
                f"{label!r} is no method. Give a name such as 'tracker', a function of the feeder "
                "and the readings, or a pair of either with a dict of options."
            )
        if str(label) in labelled:
            raise InputError(f"Two methods are labelled {label!r}. Give a dict of labels.")
        labelled[str(label)] = method
    if not labelled:
        raise InputError("There is no method to compare. Give some, as ['tracker', 'ekf'].")
    return labelled


def _is_method(method: Any) -> bool:
    if isinstance(method, tuple) and len(method) == 2 and isinstance(method[1], Mapping):
        method = method[0]
    return isinstance(method, str) or callable(method)


def _label(method: Any) -> str:
    first = method[0] if isinstance(method, tuple) and method else method
    first = first.func if isinstance(first, partial) else first
    return first if isinstance(first, str) else getattr(first, "__name__", type(first).__name__)
