"""Cohort and register follow-up on several time scales. `__init__.pyi` lists the public names."""

import lazy_loader as _lazy_loader

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
