"""Which readings of an archive a model shows to be grossly wrong."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dsse_lib.calibration.likelihood import Scales, Weighed, chunks
from dsse_lib.calibration.model import Model

_GROSS_SIGMAS, _AS_WELL = 5.0, 0.9  # of a normalised residual; of its step's largest
_OUTSIZE = 5.0  # times a power's size, or its median if that is more
_MEDIAN_SIGMAS = 0.6745  # the median size of Gaussian noise


def faulty(model: Model, steps: NDArray, scales: Scales) -> NDArray:
    """Mark (T, M) the largest normalised residual of each of these steps, if it is gross.

    Readings that would explain the step about as well are marked with it, and none is if an unread
    power explains it better. What a channel shows at most steps is an error of the model, and
    raises the bar for that channel.
    """
    pieces = (Weighed(model, model.solve(chunk), scales) for chunk in chunks(model, steps))
    size, unread = map(np.vstack, zip(*(each.normalised(model) for each in pieces), strict=True))
    usual = np.fmax(pd.DataFrame(size).median().to_numpy() / _MEDIAN_SIGMAS, 1)
    largest = np.fmax.reduce(np.hstack([size, unread]), axis=1, keepdims=True)
    is_faulty = np.zeros(model.readings.shape, bool)
    is_faulty[steps] = (size >= _AS_WELL * largest) & (size > _GROSS_SIGMAS * usual)
    return is_faulty


def overloads(model: Model) -> NDArray:
    """Mark (T, M) the customers' outsize powers at the steps that the feeder cannot carry.

    Such a step has no residuals, but its powers would still set their channels' means and sizes.
    """
    own, is_faulty = model.own_rows, np.zeros(model.readings.shape, bool)
    size = np.abs(model.readings[:, own])
    is_outsize = size > _OUTSIZE * np.fmax(np.nanmedian(size, axis=0), model.sensors.size[own])
    if len(suspects := np.flatnonzero(is_outsize.any(axis=1))):
        for chunk in chunks(model, suspects):
            failed = chunk[np.isnan(model.solve(chunk).residual).all(axis=1)]
            is_faulty[np.ix_(failed, own)] = is_outsize[failed]
    return is_faulty
