import signal
import sys

import pandas as pd
import pytest

import dsse_lib as dsse
from dsse_lib.errors import InputError
from dsse_lib.estimators.tracker.dense import DenseBelief
from dsse_lib.simulation import tracker_profile

pytestmark = pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="no timer of CPU time")


def test_samples_go_to_the_part_that_called_the_running_function(monkeypatch):
    case, predict = dsse.simulate("ieee13", steps=3), DenseBelief.predict

    def sampled_predict(*arguments):
        if callable(sample := signal.getsignal(signal.SIGPROF)):
            sample(signal.SIGPROF, sys._getframe())
        predict(*arguments)

    monkeypatch.setattr(signal, "setitimer", lambda *_: None)  # so the only samples are ours
    monkeypatch.setattr(DenseBelief, "predict", sampled_predict)
    shares = tracker_profile(case.feeder, case.readings)
    assert shares[shares > 0].to_dict() == {"prediction": 1.0}


def test_the_timer_and_its_handler_are_put_back_after_an_error():
    handler = signal.getsignal(signal.SIGPROF)
    with pytest.raises(InputError):
        tracker_profile(dsse.load_feeder("ieee13"), pd.DataFrame({"time": []}))
    assert signal.getitimer(signal.ITIMER_PROF) == (0, 0)
    assert signal.getsignal(signal.SIGPROF) == handler
