"""What is wrong with a feeder's model and its meters' records, and putting it right."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
