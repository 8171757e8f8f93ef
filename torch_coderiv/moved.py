"""Lets pickles find the classes that an earlier release kept in another module."""

import sys
import types

import torch

from .losses import LeastSquares, Quadratic
from .methods import GDNM, GRNM

FORMER_HOMES: dict[str, tuple[type, ...]] = {
    "torch_coderiv.newton": (GDNM, GRNM),
    "torch_coderiv.newton.options": (GDNM, GRNM),
    "torch_coderiv.smooth": (LeastSquares, Quadratic),
}

for home, classes in FORMER_HOMES.items():
    sys.modules[home] = module = types.ModuleType(home)
    vars(module).update({cls.__name__: cls for cls in classes})
    # `weights_only` loading goes by name, so allowing a class does not allow its former name.
    torch.serialization.add_safe_globals([(cls, f"{home}.{cls.__name__}") for cls in classes])
