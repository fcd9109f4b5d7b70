from .gaussian_process import Forecast as Forecast
from .gaussian_process import LoadForecaster as LoadForecaster
from .reverting import forecast_series as forecast_series
from .var import RecursiveLeastSquares as RecursiveLeastSquares
from .var import hold_last as hold_last
from .var import recursive_least_squares as recursive_least_squares
from .var import yule_walker as yule_walker
