# Types for the released path of this module, which _moved.py keeps importable.
from dsse_lib.metrics import coverage as coverage
from dsse_lib.metrics import mae as mae
from dsse_lib.metrics import over_seeds as over_seeds
from dsse_lib.metrics import rmse as rmse
