from .feeder import as_kva as as_kva
from .linear import fixed_point_model as fixed_point_model
from .linear import lin3distflow as lin3distflow
from .linear import require_radial as require_radial
from .loading import BUNDLED as BUNDLED
from .loading import NETS as NETS
from .power_flow import solver_of as solver_of
from .sensitivity import Sensitivity as Sensitivity
