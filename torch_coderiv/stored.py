"""Keeps working what earlier releases stored. Nothing else in the package knows of it.

Their pickles name classes in modules that have moved. Their exported programs call operators in
which a problem with terms is one loss and one penalty of the packed vector `(x, z, y)`.
"""

import ast
import sys
import types
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .autograd.face import Face, freed_coordinates, shift_off_ties
from .autograd.function import Solve
from .autograd.internals import BEFORE_TRANSFORMS
from .autograd.inverse import solve_newton
from .autograd.registration import Kernel, define
from .autograd.reporting import Outcome
from .autograd.spec import MATRICES, Spec, leaves_of
from .losses import LeastSquares, Loss, Quadratic
from .methods import GDNM, GRNM
from .penalties import L1, BoundedGroups, ProxJacobian
from .penalties.base import REGISTRY, map_parameters
from .problems import Point, Statement
from .tolerances import widest_dtype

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


def _unpacked(text: str, leaves: Sequence[Any]) -> tuple[Spec, Statement[Loss]]:
    """The leaves are `x0`, `b` or `q`, `l2`, the penalty's, any weights, and the matrices'."""
    loss, kind, layout, penalty, method, options, *flags = ast.literal_eval(text)
    weighted, intercept, autocast_eps = flags + [False, False, 0.0][len(flags) :]
    x0, vector, l2, *rest = leaves
    g, h = object.__new__(REGISTRY[penalty]), None
    vars(g).update({name: rest.pop(0) for name in g.parameters})
    weights, C, terms = rest.pop(0) if weighted else None, None, []
    if kind == "stacked":
        kind, layout, of_C, layout_of_C, sizes, names = layout
        first = len(MATRICES[kind].event_dims)
        C = _matrix(of_C, layout_of_C, rest[first:])
        terms = [(size, own[0], "offset", *own[1:]) for size, own in zip(sizes, names, strict=True)]
        g, h = (map_parameters(g, lambda v, k=k: _split(v, C)[k]) for k in (0, 1))  # type: ignore[misc]
        if isinstance(g, BoundedGroups) and isinstance(h, BoundedGroups) and g.mu is not None:
            g, h = L1(g.mu, g.lower, g.upper), h.replace(groups=h.groups - C.shape[1])
    M, is_fit = _matrix(kind, layout, rest), loss not in (False, "quadratic with terms")
    f = Loss(M, vector, weights, l2) if is_fit else Loss(Q=M, q=vector)

    work, dtype = widest_dtype(vector.device), vector.dtype
    data_eps, eps = (torch.finfo(v.leaves[0].dtype if v else dtype).eps for v in (f.Q, C))
    name = next((name for name in ("logistic", "poisson") if name in str(loss)), "squares")
    tol, max_iter, on_failure, smoothing, _, barrier, axis, progress = options
    spec = Spec.from_plain((
        (name, None, None, None, None, None),
        (method, tol, max_iter, on_failure, smoothing),
        [str(v).removeprefix("torch.") for v in (dtype, work)],
        (data_eps, autocast_eps, eps if C and eps > torch.finfo(work).eps else 0.0),
        (tuple(terms), intercept, barrier, not is_fit, ()),
        None if axis is None else (axis, progress),
    ))  # fmt: skip
    given = Statement(spec.loss(*vars(f.replace(data_eps=data_eps)).values()), g, C, h, x0=x0)
    return spec.describing(given), given


def _matrix(kind: str, layout: Any, leaves: Sequence[Any]) -> Any:
    return MATRICES[kind].of(leaves[: len(MATRICES[kind].event_dims)], layout)


def _split(packed: Tensor | None, C: Any) -> Sequence[Any]:
    if packed is None or C is None:
        return packed, None, None
    return packed.split_with_sizes([C.shape[1], C.shape[0], C.shape[0]], -1)


def _packed(*parts: Tensor | None) -> Any:
    return parts[0] if parts[1] is None else torch.cat(parts, -1)  # type: ignore[arg-type]


def _solve(text: str, *leaves: Any) -> tuple[Tensor, ...]:
    """The solution, the steps, the status, the count of steps, the residual, `u` and `untied`."""
    spec, given = _unpacked(text, leaves)
    # In some releases the start of a barrier problem has one more entry, which is not needed.
    size = given.f.size + 2 * (given.C.shape[0] if given.C else 0)
    x0, z0, y0 = _split(given.x0[..., :size] if spec.barrier else given.x0, given.C)
    start = (z0, y0) if spec.barrier else (None, None)
    found = Outcome(*Solve.apply(spec, *start, *leaves_of(given.replace(x0=x0))))
    point, dtype = _packed(*found[:3]), spec.work if spec.barrier else spec.dtype
    step = _packed(found.x_step, found.z_step, given.C and found.z_step.reciprocal())
    if found.x_u is not None:
        u = _packed(found.x_u, found.z_u, given.C and found.y * (not spec.barrier))
        u = u.isinf().to(u.dtype) if spec.barrier else u  # The bounds that were dropped.
    else:
        u = point[..., : 0 if dtype == spec.work else None].clone()
    status, iterations, residual, untied = (v[..., 0] for v in found[3:7])
    return point.to(dtype), step, status, iterations, residual.to(dtype), u.detach(), untied


def _inverse(text: str, rhs: Tensor, step: Tensor, valid: Any, *leaves: Any) -> Tensor:
    (diagonal, direction, along, groups), (l2, *rest) = leaves[:4], leaves[4:]
    absent = [None] * len(REGISTRY[ast.literal_eval(text)[3]].parameters)
    spec, given = _unpacked(text, [None, step.new_zeros(1), l2, *absent, *rest])
    g, C, P = given.g, given.C, ProxJacobian(diagonal, direction, along, groups)
    faces = [Face(g, None, step, P)]
    if C is not None:
        (on_x, on_z, _), (x_step, z_step, _) = _split(diagonal, C), _split(step, C)
        groups = None if groups is None else _split(groups, C)[1] - C.shape[1]
        P = ProxJacobian(on_z, _split(direction, C)[1], along, groups)
        faces = [Face(L1(0), None, x_step, ProxJacobian(on_x)), Face(g, None, z_step, P)]
    model = given.replace(f=given.f.replace(valid=valid))
    w = solve_newton(spec, model, faces, Point(*_split(rhs, C)))
    return _packed(w.x, w.z, w.y)


def _face(text: str, step: Tensor, dual: Tensor, with_basis: Any, *leaves: Any) -> Tensor:
    spec, given = _unpacked(text, leaves)
    x, z, _ = zip(*[_split(v, given.C) for v in (given.x0, dual, step)], strict=True)
    tensors = [v if v is None else v.detach() for v in (*x, *z, *leaves_of(given.replace(x0=None)))]
    of_x, of_z = freed_coordinates(spec, with_basis, *tensors)
    return _packed(of_x, of_z, given.C and torch.zeros_like(of_z))


def _shift(text: str, step: Tensor, u: Tensor, _: None, *leaves: Any) -> Tensor:
    spec, given = _unpacked(text, leaves)
    tensors = [v if v is None else v.detach() for v in (u, step, *leaves_of(given))]
    return shift_off_ties(spec, *tensors)[0]


def _define(name: str, slots: int | None, results: int, kernel: Kernel) -> None:
    def run(*arguments: Any) -> Any:
        return kernel(*arguments)[: results if results > 1 else None]

    define(
        name, slots, results, dict.fromkeys(("CompositeImplicitAutograd", BEFORE_TRANSFORMS), run)
    )


_define("solve", None, 5, _solve)
_define("solve.full", None, 6, _solve)
_define("solve.ties", None, 7, _solve)
_define("inverse", 11, 1, _inverse)
_define("inverse.wide", 16, 1, _inverse)
_define("face", None, 1, _face)
_define("face.shift", None, 1, _shift)
