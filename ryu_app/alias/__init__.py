"""Pathfold: service chaining with routes and servers chosen together. It has the same names as ``ryu_app``.

This folder is installed as the package ``pathfold``.
"""

import ryu_app

__all__ = ryu_app.__all__
__version__ = ryu_app.__version__
__getattr__ = ryu_app.__getattr__
__dir__ = ryu_app.__dir__
