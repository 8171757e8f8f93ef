"""Convex penalties and constraints, each with its prox and its generalized Hessian."""

from .ball import Ball
from .base import Penalty
from .composed import BoundedGroups, Composed
from .cones import Cone, ExponentialCone, PowerCone, SecondOrderCone, SemidefiniteCone
from .conic import ConeJacobian, Conic
from .group import GroupL1
from .jacobian import ProxJacobian
from .maximum import Max
from .polyhedral import L1, Box, Polyhedral
from .simplex import CappedSimplex, Simplex
