"""The smooth part of the objective in its general form, with differentiable formulas."""

import functools
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..batch import Batched, Shape, broadcast, dot, flatten, safe_norm, two_norm
from ..operators import Dense, Diagonal, Gram, Hessian, MatrixFree, Operator, Sparse
from ..tolerances import indefiniteness, precision
from .form import Fit, QuadraticForm


@dataclass(frozen=True, eq=False)
class Loss(Batched):
    """`sum(weights * value(A x, b)) + x'(Q + diag(l2)) x / 2 + q'x`, in the caller's shapes.

    Any part may be absent, but `l2` comes only with `A`, and without a matrix `q` has all its
    entries. Here `value` is half the squared misfit, and a subclass may have another.

    Attributes:
        valid: The problems that have an answer, if not all may. The others are cut off before and
            after every product, so that their NaNs reach no shared gradient.
        data_eps: The rounding unit with which `Q` was made, or zero if there is none.
        autocast_eps: As in `QuadraticForm`.
        offset: What a generalized linear model adds to `A x`.
    """

    # Whether the Hessian is constant, and whether plain values and tensors say it all.
    quadratic: ClassVar[bool] = True
    traceable: ClassVar[bool] = True

    A: Any = None
    b: Any = None
    weights: Any = None
    l2: Any = None
    Q: Any = None
    q: Any = None
    valid: Tensor | None = None
    data_eps: float = 0.0
    autocast_eps: float = 0.0
    offset: Any = None

    @staticmethod
    def value(u: Tensor, b: Tensor) -> Tensor:
        """Each sample's loss at the prediction `u`."""
        return (u - b).square() / 2

    @staticmethod
    def slope(u: Tensor, b: Tensor) -> Tensor:
        """Its derivative."""
        return u - b

    @staticmethod
    def curved(u: Tensor, change: Tensor) -> Tensor:
        """Its second derivative, times a `change` of `u`."""
        return change

    @property
    def size(self) -> int:
        """The number of variables."""
        matrix = self.A or self.Q
        return matrix.shape[1] if matrix else self.q.shape[-1]

    def masked(self, v: Tensor, fill: float = 0.0) -> Tensor:
        """`v`, with `fill` for the problems that have no answer."""
        return v if self.valid is None else torch.where(self.valid, v, fill)

    def image(self, x: Tensor) -> Tensor:
        """`A x`."""
        return self.masked(self.A.mv(self.masked(x)))

    def predictions(self, x: Tensor) -> Tensor:
        """The same, as the samples' losses are to take it."""
        return self.image(x)

    def weighted(self, v: Tensor) -> Tensor:
        """Each sample's entry times its weight."""
        return v if self.weights is None else self.masked(self.weights) * v

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`f(x)` and its gradient."""
        q = None if self.q is None else self.masked(self.q)
        curved = self._quadratic_product(x)
        value = dot(x, _sum(x, None if curved is None else curved / 2, q)).squeeze(-1)
        if self.A is None:
            return value, _sum(x, curved, q)
        u, b = self.predictions(x), self.masked(self.b)
        value = value + self.weighted(self.value(u, b)).sum(-1)
        return value, _sum(x, self._back_project(self.slope(u, b)), curved, q)

    def gradient(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        """The second of those alone, from the predictions `u` if they are known."""
        q, of_samples = None if self.q is None else self.masked(self.q), None
        if self.A is not None:
            u = self.predictions(x) if u is None else u
            of_samples = self._back_project(self.slope(u, self.masked(self.b)))
        return _sum(x, of_samples, self._quadratic_product(x), q)

    def hessian_product(self, w: Tensor) -> Tensor:
        """The Hessian times `w`, for a loss that is `quadratic`."""
        of_samples = None if self.A is None else self._back_project(self.image(w))
        return _sum(w, of_samples, self._quadratic_product(w))

    def model(self, x: Tensor, for_step: bool) -> "Loss":
        """A quadratic loss with the Hessian at `x`, differentiably. The one `for_step` has the
        gradient there too, and may have a little more curvature."""
        return self

    def pullback(self, w: Tensor, x: Tensor, wanted: Any) -> dict[str, Any]:
        """The gradients of `-w . grad f(x)` in the parts that are `wanted`, by their names."""
        found: dict[str, Any] = {"q": -w if wanted.q else None}
        if wanted.l2:
            found["l2"] = -w * x
        if any(wanted.Q):
            found["Q"] = self.Q.pullback(torch.stack([half := w / -2, x]), torch.stack([x, half]))
        if not (wanted.b or wanted.weights or wanted.offset or any(wanted.A)):
            return found
        change = self.image(w)
        if wanted.b:
            found["b"] = self.weighted(change)
        if wanted.weights or wanted.offset or any(wanted.A):
            u = self.predictions(x)
            slopes = self.slope(u, self.masked(self.b))
        if wanted.weights:
            found["weights"] = -slopes * change
        if wanted.offset:
            found["offset"] = -self.weighted(self.curved(u, change))
        if any(wanted.A):
            left = self.weighted(torch.stack([slopes, self.curved(u, change)]))
            found["A"] = self.A.pullback(-left, torch.stack([w, x]))
        return found

    def hessian(self, batch: Shape, dtype: torch.dtype, explicit: bool) -> Hessian:
        """For the flat batch. A dense `Q` is not yet symmetric, and a fit's is its design.

        If it must be `explicit`, a sparse matrix that the batch does not share is made dense.
        """
        if self.A is not None:
            f = as_plain_fit(self, dtype, explicit)
            ridge = None if f.l2 is None else flatten(f.l2, batch, dtype)
            return Hessian(Gram(f.A.flat(batch, dtype)), ridge)
        if (Q := self.Q) is None:
            return Hessian(Diagonal(self.q.new_zeros(1, self.size, dtype=dtype)))
        Q = Q.to_dense() if explicit and isinstance(Q, Sparse) and Q.batch else Q
        Q = Q.flat(batch, dtype)
        return Hessian(Q if isinstance(Q, Dense) else Q.symmetric_part)

    def quadratic_form(self, batch: Shape, dtype: torch.dtype, explicit: bool) -> QuadraticForm:
        """The whole of a `quadratic` loss for the flat batch, with that `hessian`."""
        f = self if self.A is None else as_plain_fit(self, dtype, explicit)
        hessian = f.hessian(batch, dtype, explicit)
        count, eps = math.prod(batch), precision(dtype).eps
        q = None if f.q is None else flatten(f.q, batch, dtype)
        if f.A is None:
            assert q is not None
            shape = count, hessian.matrix.shape[1]
            return QuadraticForm(
                hessian,
                q if q.shape == shape else q.expand(shape),
                max(f.data_eps, eps),
                False,
                eps,
                by_products=isinstance(f.Q, MatrixFree),
                autocast_eps=f.autocast_eps,
            )
        design, b = hessian.design, flatten(f.b, batch, dtype)
        assert design is not None
        fit = Fit(design, b.expand(count, -1), hessian.ridge)
        linear = -design.rmv(b if design.shared else fit.b)
        linear = (linear if q is None else linear + q).expand(count, -1)
        norm = safe_norm if f.b.dtype == dtype else two_norm  # A wider dtype has room.
        return QuadraticForm(hessian, linear, eps, True, eps, norm(b), fit.select, q)

    def _back_project(self, slopes: Tensor) -> Tensor:
        return self.masked(self.A.rmv(self.weighted(slopes)))

    def _quadratic_product(self, x: Tensor) -> Tensor | None:
        """`(Q + diag(l2)) x`, if there is either."""
        of_Q = None if self.Q is None else self.masked(self.Q.mean_mv(self.masked(x)))
        return of_Q if self.l2 is None else _sum(x, of_Q, self.masked(self.l2) * x)


def _sum(like: Tensor, *parts: Tensor | None) -> Tensor:
    """That of the parts that are there, in the shape of `like`."""
    present = [part for part in parts if part is not None]
    return functools.reduce(torch.add, present).expand_as(like) if present else 0 * like


class NonlinearLoss(Loss):
    """Its Hessian depends on the point, so only its `model` can be factorised or solved."""

    quadratic = False

    def start(self, x0: Tensor | None) -> Tensor:
        """The point from which the solve starts, given the user's."""
        return self.b.new_zeros(self.size) if x0 is None else x0

    def counted_predictions(self, x: Tensor) -> Tensor | None:
        """The values whose change tells how far the curvature can have moved, if there are any."""
        return None

    @property
    def eps(self) -> float:
        """The rounding unit of its values and gradients."""
        return torch.finfo(self.b.dtype).eps


def as_plain_fit(f: Any, dtype: torch.dtype, explicit: bool) -> Any:
    """The same `Loss` without `weights` and `Q`. It is not differentiable.

    One that is not convex gets a negative ridge, which the solver reports. See `Loss.hessian` for
    `explicit`.
    """
    A, b, concave = f.A, f.b, []
    differs = f.weights is not None and f.weights.shape[:-1].numel() > 1
    if isinstance(A, Sparse) and (f.Q is not None or (explicit and (A.batch or differs))):
        A = A.to_dense()
    if f.weights is not None:
        root = f.weights.to(dtype).abs().sqrt_()
        A, b = A.cast(dtype).scale_rows(root), b * root
        concave.append((f.weights < 0).any(-1, keepdim=True))
    if f.Q is not None:
        rows, indefinite = _root(f.Q, dtype, max(f.data_eps, f.autocast_eps))
        batch = broadcast([A.batch, rows.shape[:-2]])
        A = Dense(torch.cat([v.expand(*batch, -1, -1) for v in (A.data.to(dtype), rows)], -2))
        b = pad(b, (0, rows.shape[-2]))
        concave.append(indefinite)
    l2 = f.l2
    for mask in concave:
        if mask.any():
            l2 = torch.where(mask, -1, b.new_zeros(1) if l2 is None else l2)
    return f.replace(A=A, b=b, weights=None, l2=l2, Q=None)


def _root(Q: Operator, dtype: torch.dtype, data_eps: float) -> tuple[Tensor, Tensor]:
    """`R` with `Q = R' R`, and whether `Q` is further from that than its rounding explains."""
    data = (Q.to_dense() if isinstance(Q, Sparse) else Q).leaves[0].to(dtype)
    scale = data.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    scale = torch.where(scale > 0, scale, 1)[..., None, :]
    unit = data.lerp(data.mT, 0.5) / scale / scale.mT
    values, vectors = torch.linalg.eigh(unit.nan_to_num(0, 0, 0))
    largest = values[..., -1:]
    indefinite = values[..., :1] < -indefiniteness(data_eps) * largest
    # The root of an eigenvalue that is only rounding would be a row that matters.
    values = values * (values > precision(dtype).noise * largest)
    return values.sqrt()[..., None] * vectors.mT * scale + 0 * unit, indefinite
