"""The likeliest model: solve the power flow, weigh every number and choice, change, and repeat.

The constants of the calibration were chosen on other seeds than those reported, and on the two
days of Keele's telemetry.
"""

from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dsse_lib.calibration.archive import Archive
from dsse_lib.calibration.choices import Choice
from dsse_lib.calibration.corrections import Corrected, Values
from dsse_lib.calibration.likelihood import Scales, Weighed, chunks, learn, quadratic
from dsse_lib.calibration.model import Model
from dsse_lib.calibration.moves import best_moves
from dsse_lib.calibration.numbers import Numbers
from dsse_lib.calibration.outliers import faulty, overloads
from dsse_lib.calibration.priors import Priors, posterior
from dsse_lib.network.controls import with_controls
from dsse_lib.network.rephasing import Service

# An option must beat the filed one by these log odds, and by a share of the evidence that it would
# have if it were true: readings that fall between two options show that neither is right.
_CAUTION, _MARGIN = np.log(9), 0.25
_MOST_ROUNDS, _SETTLED_GAIN = 15, 2.0  # in log likelihood
_LONGEST_STEP = 0.7  # of a logarithm, for which the linear model still points the right way
_VARIANCE_STEPS, _PRIOR_STEPS = 5, 10  # in each round
_SUSPECT_SIGMAS, _SUSPECT_SHARE = 3.5, 0.15  # of an option's effect, that the residuals hold
_TRIAL_GAIN, _MOST_FAILURES = 10.0, 3
_MOST_FAULTS = 6  # at one step


@dataclass(frozen=True, eq=False)
class Round:
    """One model, with the `chosen` option of each choice, and what the readings say around it.

    `present` holds the numbers' parts and then the `trends` (K, 2), as (order, unknown). They have
    the posterior `mean` and `covariance`. A move (choice, option) changes the log likelihood by
    `gradient - curvature / 2` with all of those integrated out, and the prior by `odds`. `cross` is
    how the mean follows it. `energy` is how much each meter sees of each number, trend and move.
    """

    model: Model
    scales: Scales
    priors: Priors
    chosen: list[int]
    trends: NDArray
    present: NDArray
    mean: NDArray
    covariance: NDArray
    moves: NDArray
    gradient: NDArray
    curvature: NDArray
    odds: NDArray
    cross: NDArray
    energy: NDArray
    left: float  # of the log likelihood, by going from `present` to `mean`
    log_likelihood: float
    inflation: float  # by which that is to be divided
    log_prior: float  # with Occam's factor for the numbers

    @property
    def unrest(self) -> float:
        """Below 1, the numbers are as good as at their best."""
        return self.left / (_SETTLED_GAIN + len(self.present) / 200)

    def of_choice(self, choice: int) -> tuple[NDArray, NDArray, NDArray]:
        """Return by option: its log odds against the chosen one, the same if true, its energy."""
        own, evidence = self.moves[:, 0] == choice, self.curvature.diagonal() / 2
        columns = self.gradient - evidence + self.odds, evidence, self.energy[-len(self.moves) :]
        a, b, c = (np.insert(each[own], self.chosen[choice], 0, axis=0) for each in columns)
        return a, b, c


@dataclass(frozen=True, eq=False)
class Search:
    """Looks for the `numbers` and `choices` at some `steps`, on top of `given` corrections."""

    archive: Archive
    steps: NDArray
    services: dict[str, Service]
    numbers: Numbers
    choices: list[Choice]
    given: Values

    def best_without_faults(self) -> Round:
        """Return the likeliest model, whose archive lacks the readings that it shows to be faulty.

        Student's t is no guard against a faulty power, which enters the effects as well as the
        residuals: the model that makes least of that power wins. Faults are sought once the search
        has settled, since under the filed model the best evidence of a true error would look like
        one. The search then starts afresh, so that no choice stays that the faults have made.
        """
        first = self._from_filed()
        if (archive := self._screened(first)) is self.archive:
            return self._tried(first)
        return replace(self, archive=archive).best()

    def best(self) -> Round:
        """Return the likeliest model that is found from the filed one."""
        return self._tried(self._from_filed())

    def _from_filed(self) -> Round:
        return self._settled(self._round([0] * len(self.choices), None, np.zeros(0)))

    def _screened(self, best: Round) -> Archive:
        """Return a round's archive less its faulty readings."""
        model, scales, parts = best.model, best.scales, best.present[: len(self.numbers.family)]
        for _ in range(_MOST_FAULTS):
            is_faulty = faulty(model, self.steps, scales) | overloads(model)
            if not is_faulty.any():
                break
            search = replace(self, archive=model.archive.without(is_faulty))
            model = search._model(best.chosen, parts, model.trend)
            scales = learn(model, self.steps, scales, _VARIANCE_STEPS)
        return model.archive

    def _tried(self, best: Round) -> Round:
        """Return the best of a settled round and some trials.

        The linear model misses how two moves act on each other. So where the readings lean far
        toward an option that it rejects, that option is tried in full.
        """
        tried, failures = set[tuple[int, ...]](), 0
        while failures < _MOST_FAILURES:
            curvature = best.curvature.diagonal().clip(1e-9)
            may_win = (curvature > _TRIAL_GAIN) & (best.gradient > _SUSPECT_SHARE * curvature)
            sigmas = may_win * best.gradient / np.sqrt(curvature)
            suspects = np.argsort(-sigmas)[: np.count_nonzero(sigmas > _SUSPECT_SIGMAS)]
            if not (moves := [k for k in suspects if (*best.moves[k],) not in tried]):
                break
            tried.add((*best.moves[moves[0]],))
            trial = self._settled(self._after(best, moves[:1]), kept=best.moves[moves[0], 0])
            gain = trial.log_likelihood - best.log_likelihood
            gain = gain / max(trial.inflation, best.inflation) + trial.log_prior - best.log_prior
            if trial.chosen != best.chosen and gain > _TRIAL_GAIN:
                best = trial
            else:
                failures += 1
        return best

    def misses(self) -> NDArray:
        """Return each reading (T, m) less what the best model and its step's others imply."""
        best = self.best()
        pieces = map(best.model.solve, chunks(best.model, np.arange(len(self.archive.times))))
        return np.vstack([Weighed(best.model, solved, best.scales).misses for solved in pieces])

    def _settled(self, now: Round, kept: int = -1) -> Round:
        """Go on until nothing changes. At first, one choice may be `kept` as it is."""
        for turn in range(_MOST_ROUNDS):
            owners, options = now.moves.T
            homeward = (options == 0) * 1.0 - (np.array(now.chosen, int)[owners] == 0)
            gradient = now.gradient + now.odds + _CAUTION * homeward
            gradient[(owners == kept) & (turn < 2)] = -np.inf
            margin = np.sqrt(1 - _MARGIN * homeward)
            is_switch = np.array([self.choices[k].kind == "closed" for k in owners], bool)
            taken = best_moves(
                gradient, now.curvature * np.outer(margin, margin), owners, is_switch
            )
            if turn > 1 and not len(taken) and now.unrest < 1:
                break
            now = self._after(now, taken)
        return now

    def _after(self, last: Round, taken: NDArray | list[int]) -> Round:
        """Return the next round, with some moves made and the numbers that go with them."""
        chosen = np.array(last.chosen, int)
        chosen[last.moves[taken, 0]] = last.moves[taken, 1]
        change = last.mean - last.cross[:, taken].sum(axis=1) - last.present
        to_numbers = self.numbers.to_numbers
        longest = np.abs(to_numbers @ change[: to_numbers.shape[1]]).max(initial=_LONGEST_STEP)
        return self._round(chosen.tolist(), last, last.present + change * _LONGEST_STEP / longest)

    def _model(self, chosen: list[int], parts: NDArray, trend: NDArray | None) -> Model:
        values = {**self.given, **self.numbers.values(self.numbers.to_numbers @ parts)}
        for choice, option in zip(self.choices, chosen, strict=True):
            values |= choice.options[option]
        feeder = self.archive.feeder
        moving = [(b.name, "tap" if b.tap_changer else "closed") for b in with_controls(feeder)]
        others = [key for choice in self.choices for key in choice.other_sensors]
        return Model(self.archive, Corrected(feeder, values, self.services), moving, others, trend)

    def _round(self, chosen: list[int], last: Round | None, present: NDArray) -> Round:
        numbers, choices, trend = self.numbers, self.choices, None
        parts, priors = np.zeros(len(numbers.family)), Priors(numbers.family)
        if last:
            parts, priors = present[: len(parts)], deepcopy(last.priors)
            trend = np.zeros_like(last.model.trend)
            trend[*last.trends.T] = present[len(parts) :]
        model = self._model(chosen, parts, trend)
        scales = learn(model, self.steps, last.scales if last else Scales(), _VARIANCE_STEPS)
        trends = np.argwhere(model.trend_std > 0)
        moves = [(k, j) for k, each in enumerate(choices) for j in range(len(each.options))]
        moves = [(k, option) for k, option in moves if option != chosen[k]]
        effects = numbers.effects(model) + [model.of_trend(*place) for place in trends]
        plain, discrete = slice(len(effects)), slice(len(effects), None)
        effects += [choices[k].effect(model, chosen[k], option) for k, option in moves]
        fit = quadratic(model, self.steps, scales, effects)

        # From the numbers to their parts, and from the present values to zero.
        spread = sparse.block_diag([numbers.to_numbers, sparse.eye_array(len(trends))], "csr")
        information = spread.T @ fit.information[plain, plain] @ spread
        present, own = np.r_[parts, model.trend[*trends.T]], slice(len(parts))
        score = spread.T @ fit.score[plain] + information @ present
        # The first round's variances still hold every error, so the priors wait.
        for turn in range(_PRIOR_STEPS * bool(last and len(parts)), -1, -1):
            variances = np.r_[priors.variances, model.trend_std[*trends.T] ** 2]
            mean, covariance, occam = posterior(information, score, variances)
            if turn:
                priors.learn(mean[own], covariance[own, own])

        shared, change = spread.T @ fit.information[plain, discrete], mean - present
        cross, prior = covariance @ shared, [np.log(each.odds) for each in choices]
        log_prior = priors.log_odds + occam + sum(prior[k][j] for k, j in enumerate(chosen))
        return Round(
            *(model, scales, priors, chosen, trends, present, mean, covariance),
            moves=np.array(moves, int).reshape(-1, 2),
            gradient=fit.score[discrete] - shared.T @ change,
            curvature=fit.information[discrete, discrete] - shared.T @ cross,
            odds=np.array([prior[k][option] - prior[k][chosen[k]] for k, option in moves]),
            cross=cross,
            energy=fit.energy,
            left=change @ information @ change / 2,
            log_likelihood=fit.log_likelihood,
            inflation=fit.inflation,
            log_prior=log_prior,
        )
