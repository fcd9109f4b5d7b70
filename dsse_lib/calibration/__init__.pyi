from .table import corrected_by as corrected_by
