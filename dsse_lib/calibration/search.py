"""The likeliest model: solve the power flow, weigh every number and choice, change, and repeat."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dsse_lib.calibration.archive import Archive
from dsse_lib.calibration.choices import Choice
from dsse_lib.calibration.corrections import Corrected, Values
from dsse_lib.calibration.likelihood import Scales, Weighed, chunks, learn, quadratic
from dsse_lib.calibration.model import Model
from dsse_lib.calibration.numbers import Numbers, posterior
from dsse_lib.network.controls import Setting, with_controls
from dsse_lib.network.rephasing import Service

# An option must beat the filed one by these log odds, and by a share of the evidence that it would
# have if it were true: readings that fall between two options show that neither is right.
_CAUTION, _MARGIN = np.log(9), 0.25
_MOST_ROUNDS, _SETTLED_GAIN = 20, 2.0  # in log likelihood
_LONGEST_STEP = 0.7  # of a logarithm, for which the linear model still points the right way
_VARIANCE_STEPS, _PRIOR_STEPS = 5, 10  # in each round


def _moving(archive: Archive) -> list[Setting]:
    controls = with_controls(archive.feeder)
    return [(branch.name, "tap" if branch.tap_changer else "closed") for branch in controls]


@dataclass(frozen=True, eq=False)
class Found:
    """Where a search ended.

    The numbers' parts, and then the trends, have the likelihood's `information`, the prior's
    `variances`, and the posterior's `mean` and `covariance`. For each choice there is the option
    `chosen`, and by option the `log_odds` against it and the `expected` evidence.
    `energy` says how much each meter sees of each number, and `witnesses` of each choice.
    """

    model: Model
    scales: Scales
    information: NDArray
    variances: NDArray
    mean: NDArray
    covariance: NDArray
    chosen: list[int]
    log_odds: list[NDArray]
    expected: list[NDArray]
    energy: NDArray
    witnesses: list[NDArray]
    is_settled: bool


def search(
    archive: Archive,
    steps: NDArray,
    services: dict[str, Service],
    numbers: Numbers,
    choices: list[Choice],
    given: Values,
) -> Found:
    """Return the likeliest numbers and choices at these steps, on top of the `given` corrections."""
    chosen, scales, trend, moving = [0] * len(choices), Scales(), None, _moving(archive)
    others = [key for choice in choices for key in choice.other_sensors]
    n_parts = len(numbers.variances)
    parts = np.zeros(n_parts)
    for turn in range(_MOST_ROUNDS):
        values = {**given, **numbers.values(numbers.to_numbers @ parts)}
        for choice, option in zip(choices, chosen, strict=True):
            values |= choice.options[option]
        model = Model(archive, Corrected(archive.feeder, values, services), moving, others, trend)
        scales = learn(model, steps, scales, _VARIANCE_STEPS)
        trends = np.argwhere(model.trend_std > 0)
        moves = [
            (k, option)
            for k, choice in enumerate(choices)
            for option in range(len(choice.options))
            if option != chosen[k]
        ]
        effects = numbers.effects(model) + [model.of_trend(*place) for place in trends]
        n_plain = len(effects)
        effects += [choices[k].effect(model, chosen[k], option) for k, option in moves]
        fit = quadratic(model, steps, scales, effects)

        # From the numbers to their parts, and from the present values to zero.
        spread = sparse.block_diag([numbers.to_numbers, sparse.eye_array(len(trends))], "csr")
        information = spread.T @ fit.information[:n_plain, :n_plain] @ spread
        cross = spread.T @ fit.information[:n_plain, n_plain:]
        present = np.r_[parts, model.trend[*trends.T]]
        score = spread.T @ fit.score[:n_plain] + information @ present
        for last in range(_PRIOR_STEPS)[::-1]:
            variances = np.r_[numbers.variances, model.trend_std[*trends.T] ** 2]
            mean, covariance = posterior(information, score, variances)
            if last and turn and n_parts:
                numbers.learn(mean[:n_parts], covariance.diagonal()[:n_parts])
            elif last:
                break

        # The choices' likelihood, with all numbers integrated out.
        curvature = fit.information[n_plain:, n_plain:] - cross.T @ covariance @ cross
        slope = fit.score[n_plain:] - cross.T @ (mean - present)
        owners = np.array([k for k, _ in moves], int)
        odds = np.log([choices[k].odds[new] / choices[k].odds[chosen[k]] for k, new in moves])
        evidence = curvature.diagonal() / 2
        homeward = np.array([(not new) - (not chosen[k]) for k, new in moves])
        caution = homeward * (_CAUTION + _MARGIN * evidence)
        is_switch = np.array([choices[k].kind == "closed" for k in owners], bool)
        taken = _greedy(slope + odds + caution, curvature, owners, is_switch)
        change = mean - covariance @ cross[:, taken].sum(axis=1) - present
        is_settled = not taken and turn > 1 and change @ information @ change / 2 < _SETTLED_GAIN
        if is_settled or turn == _MOST_ROUNDS - 1:
            break
        for k, option in (moves[move] for move in taken):
            chosen[k] = option
        longest = np.abs(numbers.to_numbers @ change[:n_parts]).max(initial=_LONGEST_STEP)
        present += change * _LONGEST_STEP / longest
        parts, trend = present[:n_parts], np.zeros_like(model.trend)
        trend[*trends.T] = present[n_parts:]

    def by_choice(by_move: NDArray) -> list[NDArray]:
        return [np.insert(by_move[owners == k], own, 0, axis=0) for k, own in enumerate(chosen)]

    return Found(
        *(model, scales, information, variances, mean, covariance, chosen),
        *(by_choice(slope - evidence + odds), by_choice(evidence)),
        *(fit.energy[: len(numbers.subjects)], by_choice(fit.energy[n_plain:]), is_settled),
    )


def _greedy(slope: NDArray, curvature: NDArray, owners: NDArray, is_switch: NDArray) -> list[int]:
    """Return moves that raise `slope @ x - x @ curvature @ x / 2`, best first, one for each owner.

    A switch changes all other effects, so it moves alone.
    """
    gains, taken = slope - curvature.diagonal() / 2, list[int]()
    while gains.max(initial=0) > 0:
        if is_switch[best := int(gains.argmax())]:
            return taken or [best]
        taken.append(best)
        gains = np.where(owners == owners[best], -np.inf, gains - curvature[best])
    return taken


def misses_of(
    archive: Archive, steps: NDArray, services: dict[str, Service], given: Values
) -> NDArray:
    """Return each reading (T, m) less what a model and its step's other readings imply.

    Only the unknowns' trends and variances are fitted, at these steps.
    """
    found = search(archive, steps, services, Numbers(archive, are_asked=False), [], given)
    model, pieces = found.model, chunks(found.model, np.arange(len(archive.times)))
    return np.vstack([Weighed(model, model.solve(each), found.scales).misses for each in pieces])
