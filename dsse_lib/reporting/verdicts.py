"""The one rule that judges a claim.

A claim is split into cases, such as the feeders or the table cells that it speaks of. A case
scores 1 if the stated relation holds and 0 if not. A published number scores by `agreement`.
The mean score gives the verdict.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

CLOSE_FACTOR, NEAR_FACTOR = 1.25, 2.0
WHOLE_SCORE, PART_SCORE = 0.9, 0.5

# The words tell the three kinds of row apart, so that they are never counted together.
OF_A_PAPER = ("reproduced", "partly reproduced", "not reproduced")
OF_AN_EXTENSION = ("holds", "holds in part", "does not hold")
OF_A_TARGET = ("met", "missed")
NOT_COMPARABLE, NOT_TESTED = "not comparable", "not tested"


def agreement(ours: ArrayLike, published: ArrayLike) -> NDArray:
    """Score our numbers against published ones.

    Args:
        ours: Our numbers, of any shape and unit.
        published: The published numbers in the same unit and shape, or one for all.

    Returns:
        A score for each number: 1 within a factor of 1.25 either way, 0.5 within a factor of 2, and
        otherwise 0. A missing number (NaN) stays missing.
    """
    ours, published = np.asarray(ours, dtype=float), np.asarray(published, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(ours == published, 1.0, ours / published)
        factor = np.where(ratio > 0, np.maximum(ratio, 1 / ratio), np.inf)
    score = np.select([factor <= CLOSE_FACTOR, factor <= NEAR_FACTOR], [1.0, 0.5], 0.0)
    return np.where(np.isnan(ours) | np.isnan(published), np.nan, score)


def judge(cases: ArrayLike, words: tuple[str, str, str]) -> tuple[str, str]:
    """Return one of `words` for the cases' scores, and the count that it rests on.

    Missing scores are left out. With none left, the claim is not tested.
    """
    scores = np.asarray(cases, dtype=float).ravel()
    scores = scores[~np.isnan(scores)]
    if not np.isin(scores, (0.0, 0.5, 1.0)).all():
        raise ValueError("A case is a truth value, or a score from `agreement`.")
    if not scores.size:
        return NOT_TESTED, ""
    mean = scores.mean()
    word = words[0] if mean >= WHOLE_SCORE else words[1] if mean >= PART_SCORE else words[2]
    return word, f"Scores {scores.sum():g} of {scores.size}."
