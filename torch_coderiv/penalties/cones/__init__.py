"""Cones, each with its projection and with what the interior-point method asks of it."""

from .base import Cone
from .exponential import ExponentialCone
from .power import PowerCone
from .second_order import SecondOrderCone
from .semidefinite import SemidefiniteCone
