"""The only classes that a state file can hold, by the names that they have there.

A class may move or be renamed, if its name here stays. A change to the fields of one, or to what
they mean, is a new version of the format: see docs/state.md.
"""

from dsse_lib.estimators.tracker.batch import Batch
from dsse_lib.estimators.tracker.belief import Posterior
from dsse_lib.estimators.tracker.causes import Causes
from dsse_lib.estimators.tracker.co_movement import CoMovement
from dsse_lib.estimators.tracker.daily_shape import Baseline
from dsse_lib.estimators.tracker.dense import DenseBelief, DenseGain
from dsse_lib.estimators.tracker.dynamics import Dynamics, Noise
from dsse_lib.estimators.tracker.filter import Filter
from dsse_lib.estimators.tracker.history import History
from dsse_lib.estimators.tracker.jumps import Jumps
from dsse_lib.estimators.tracker.learning import Model, Step, _Stretch
from dsse_lib.estimators.tracker.network_correction import Correction, Spread
from dsse_lib.estimators.tracker.offsets import Offsets
from dsse_lib.estimators.tracker.options import Options
from dsse_lib.estimators.tracker.physics import DenseJacobian, Jacobian, Point
from dsse_lib.estimators.tracker.regimes import Decision, Regimes
from dsse_lib.estimators.tracker.screening import Screen
from dsse_lib.estimators.tracker.screening.kinds import Kinds
from dsse_lib.estimators.tracker.screening.repeats import Repeats
from dsse_lib.estimators.tracker.screening.slips import Slips
from dsse_lib.estimators.tracker.sensor_noise import SensorNoise
from dsse_lib.estimators.tracker.settings import Settings, Steps
from dsse_lib.estimators.tracker.structured import StructuredBelief, StructuredGain
from dsse_lib.estimators.tracker.supply import Supply
from dsse_lib.estimators.tracker.timeline import Timeline
from dsse_lib.estimators.tracker.update import Updater
from dsse_lib.network.branch import Gap
from dsse_lib.readings.clock import Clock
from dsse_lib.readings.outages import Outages
from dsse_lib.readings.seen import Seen

CLASSES: dict[str, type] = {
    "Baseline": Baseline,
    "Batch": Batch,
    "Causes": Causes,
    "Clock": Clock,
    "CoMovement": CoMovement,
    "Correction": Correction,
    "Decision": Decision,
    "DenseBelief": DenseBelief,
    "DenseGain": DenseGain,
    "DenseJacobian": DenseJacobian,
    "Dynamics": Dynamics,
    "Filter": Filter,
    "Gap": Gap,
    "History": History,
    "Jacobian": Jacobian,
    "Jumps": Jumps,
    "Kinds": Kinds,
    "Model": Model,
    "Noise": Noise,
    "Offsets": Offsets,
    "Options": Options,
    "Outages": Outages,
    "Point": Point,
    "Posterior": Posterior,
    "Regimes": Regimes,
    "Repeats": Repeats,
    "Screen": Screen,
    "Seen": Seen,
    "SensorNoise": SensorNoise,
    "Settings": Settings,
    "Slips": Slips,
    "Spread": Spread,
    "Step": Step,
    "Steps": Steps,
    "Stretch": _Stretch,
    "StructuredBelief": StructuredBelief,
    "StructuredGain": StructuredGain,
    "Supply": Supply,
    "Timeline": Timeline,
    "Updater": Updater,
}
