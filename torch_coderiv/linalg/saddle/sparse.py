"""The condensed matrix for sparse data: the places of its entries, which are found once for each
`C`, and its factor by elimination, in torch or a kernel, or by iteration."""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import kernels
from ...operators import Diagonal, Operator
from ...penalties.jacobian import Basis, Reflections
from ..cg import conjugate_gradients
from ..elimination import Elimination
from .condensed import Condensed

# Turning a block gives each of its rows the columns of all. A larger one than this is bordered.
_LARGEST_TURNED = 32
# Once turning has filled this share of `C`, dense operations are quicker.
_FULL = 0.1

_PATTERNS: weakref.WeakKeyDictionary[Operator, dict[Any, "Pattern"]] = weakref.WeakKeyDictionary()
# Conjugate gradients need this much regularization, which refinement then takes out.
_ITERATIVE_REGULARIZATION, _ITERATIVE_TOL, _MOST_PRODUCTS = 1e-6, 1e-9, 5000


def fills_in(system: Condensed) -> bool:
    """Whether one block, once turned, would fill so much of `C` that it is better made dense."""
    (m, n), C = system.C.shape, system.C
    for rows, basis in system.frame.parts():
        if rows.shape[1] > _FULL * m and not _is_bordered(rows, basis):
            touched = C.magnitudes.rmv(system.D.new_zeros(1, m).index_fill_(1, rows.flatten(), 1))
            if rows.shape[1] * int(touched.count_nonzero()) > _FULL * m * n:
                return True
    return False


def _is_bordered(rows: Tensor, basis: Basis) -> bool:
    return rows.shape[1] > _LARGEST_TURNED and isinstance(basis, Reflections)


class Pattern:
    """The entries of `Q` off its diagonal, and the `rows` and `columns` of those of the turned `C`.

    Attributes:
        plain: The entries of `C` that stay as they are.
        turned: For some parts of the frame, by their places: each column that a block has, as that
            block and its entries.
        bordered: For the other parts: the entries of their rows, with their blocks and places.
        analyses: What the factorisations have found out about it.
    """

    def __init__(self, system: Condensed) -> None:
        matrix: Any = system.Q.matrix
        (values, rows, columns), (m, n) = system.C.entries(), system.C.shape  # type: ignore[attr-defined]
        Q = (values[:0], rows[:0], rows[:0]) if isinstance(matrix, Diagonal) else matrix.entries()
        self.Q, self.analyses = [v[Q[1] != Q[2]] for v in Q], dict[Any, Any]()
        self.turned, self.bordered = dict[int, Any](), dict[int, Any]()
        stays, places = torch.ones_like(rows, dtype=torch.bool), []
        for part, (own, basis) in enumerate(system.frame.parts()):
            size, every = own.shape[1], torch.arange(own.numel(), device=rows.device)
            place = rows.new_full((m,), -1).index_copy_(0, own.flatten(), every)[rows]
            inside = place >= 0
            value, column, place = values[inside], columns[inside], place[inside]
            if _is_bordered(own, basis):
                self.bordered[part] = value, column, place // size, place % size
                continue
            keys, key = (place // size * n + column).unique(return_inverse=True)
            entries = values.new_zeros(len(keys), size).index_put_((key, place % size), value)
            self.turned[part], stays = (keys // n, entries), stays & ~inside
            places.append((own[keys // n].flatten(), (keys % n).repeat_interleave(size)))
        self.plain, places = values[stays], [(rows[stays], columns[stays]), *places]
        self.rows, self.columns = (torch.cat(v) for v in zip(*places, strict=True))

    @staticmethod
    def of(system: Condensed) -> "Pattern":
        """That of its `C`, together with its `Q` and the blocks of its frame."""
        known = _PATTERNS.setdefault(system.C, {})
        blocks = tuple(v.shape for v in system.frame.rows)
        return known.get(blocks) or known.setdefault(blocks, Pattern(system))

    def values(self, system: Condensed) -> tuple[Tensor, Tensor]:
        """Each problem's entries of `Q` and of `S C`, which are zero where `x` is active."""
        free, parts = system.free, [self.plain.expand(len(system.free), -1)]
        for part, (blocks, entries) in self.turned.items():
            parts.append(system.frame.bases[part].of_blocks(blocks).into(entries).flatten(1))
        C = torch.cat(parts, 1) * system.S[:, self.rows] * free[:, self.columns]
        return self.Q[0] * free[:, self.Q[1]] * free[:, self.Q[2]], C

    def border(self, system: Condensed, regularization: float) -> tuple[Tensor, Tensor, Tensor]:
        """A reflection subtracts twice its normal, times a number that is linear in `dx`. That
        number becomes an unknown, with an equation of its own. Returns the places and the values of
        the entries that this adds above the diagonal, and those on it."""
        (m, n), free = system.C.shape, system.free
        places, entries, corners = [self.rows.new_zeros(2, 0)], [free[:, :0]], [free[:, :0]]
        for part, (value, column, block, place) in self.bordered.items():
            rows, normals = system.frame.rows[part], system.frame.bases[part].normals  # type: ignore[attr-defined]
            unit = system.unit[:, rows[:, 0]]
            for k, normal in enumerate(normals):
                first = n + m + sum(v.shape[1] for v in corners)
                unknown = first + torch.arange(len(rows), device=rows.device)
                equation = unknown + len(rows)
                places += [
                    torch.stack([column, equation[block]]),
                    torch.stack([unknown, equation]),
                    torch.stack([n + rows.flatten(), unknown.repeat_interleave(rows.shape[1])]),
                ]
                weights = Reflections(normals[:k]).out_of(normal)[:, block, place]
                entries += weights * value * free[:, column], -torch.ones_like(unit)
                entries.append(-2 * (system.S[:, rows] * normal).flatten(1))
                corners += regularization / unit, -regularization * unit
        return torch.cat(places, 1), torch.cat(entries, 1), torch.cat(corners, 1)


def _diagonals(system: Condensed, regularization: float) -> tuple[Tensor, Tensor]:
    """The damped diagonal of the first block, and the damped `D`."""
    own = system.Q.diagonal(system.free) + system.diagonal_shift + regularization * system.scale
    return own, system.D + regularization * system.unit


def analysis(system: Condensed, kind: Callable[..., Any]) -> Any:
    """That of the whole matrix's pattern, which is made once."""
    pattern, (m, n) = Pattern.of(system), system.C.shape
    if kind not in pattern.analyses:
        upper, (places, _, corner) = pattern.Q[1] < pattern.Q[2], pattern.border(system, 0.0)
        rows = torch.cat([pattern.Q[1][upper], pattern.columns, places[0]])
        columns = torch.cat([pattern.Q[2][upper], pattern.rows + n, places[1]])
        pattern.analyses[kind] = kind(rows, columns, n + m + corner.shape[1])
    return pattern.analyses[kind]


class SparseLDL:
    """The whole matrix by a sparse `L D L'`, with one ordering for all."""

    def __init__(self, system: Condensed, regularization: float) -> None:
        pattern = Pattern.of(system)
        (Q, C), (own, D) = pattern.values(system), _diagonals(system, regularization)
        _, border, corner = pattern.border(system, regularization)
        Q = Q[:, pattern.Q[1] < pattern.Q[2]]
        entries = torch.cat([Q, C, border, own.expand_as(system.free), -D, corner], 1)
        self.inverse = self._factor(system, entries, regularization)
        self.shift, self.pivot = system.shift(regularization), D.new_zeros(1, 1)
        self.padding = 0, corner.shape[1]

    def solve(self, rhs: Tensor) -> Tensor:
        return self.inverse(pad(rhs, self.padding))[:, : rhs.shape[1]]

    def _factor(self, system: Condensed, entries: Tensor, key: float) -> Callable[[Tensor], Tensor]:
        return analysis(system, Elimination).factor(entries)


class KernelLDL(SparseLDL):
    """The same by the extra `fast`."""

    def _factor(self, system: Condensed, entries: Tensor, key: float) -> Callable[[Tensor], Tensor]:
        pattern, values = analysis(system, _kernel_pattern), entries.numpy(force=True)
        solvers = [self._one(pattern, own, (key, slot)) for slot, own in enumerate(values)]

        def solve(rhs: Tensor) -> Tensor:
            pairs = zip(solvers, rhs.numpy(force=True), strict=True)
            return torch.stack([torch.from_numpy(solver(given)) for solver, given in pairs])

        return solve

    def _one(self, pattern: Any, values: Any, slot: Any) -> Any:
        return pattern.factor(values, slot)


class KernelLU(KernelLDL):
    """The same with pivoting. Without it, a constraint that is eliminated before its variables
    drowns their curvature in the inverse of its regularization."""

    def _one(self, pattern: Any, values: Any, slot: Any) -> Any:
        return pattern.factor_with_pivoting(values)


def _kernel_pattern(rows: Tensor, columns: Tensor, order: int) -> Any:
    module = kernels.load("quasi_definite", rows.new_empty(0, dtype=torch.float64))
    return module.QuasiDefinite(rows.numpy(), columns.numpy(), order)


class Iterated:
    """By conjugate gradients, where no factor fits in memory. Eliminating `t` leaves
    `Q + diag(diagonal_shift) + (S C)' inverse(D) S C`, which is definite."""

    def __init__(self, system: Condensed, regularization: float) -> None:
        regularization = max(regularization, _ITERATIVE_REGULARIZATION)
        self.system, self.shift = system, system.shift(regularization)
        (own, self.D), self.pivot = _diagonals(system, regularization), system.D.new_zeros(1, 1)
        stiffness = system.C.squares.rmv(system.frame.pooled(system.S.square() / self.D))
        self.weights = system.free / (own + stiffness)
        self.added = system.diagonal_shift + system.parts(self.shift)[0]

    def solve(self, rhs: Tensor) -> Tensor:
        system, (top, bottom) = self.system, self.system.parts(rhs)
        stiffness = system.S.square() / self.D

        def product(dx: Tensor) -> Tensor:
            return system.Q(dx, system.force(stiffness * system.image(dx))).addcmul_(self.added, dx)

        top = torch.addcmul(top, system.free, system.force(system.S * bottom / self.D))
        dx = conjugate_gradients(product, top, self.weights, _ITERATIVE_TOL, _MOST_PRODUCTS)[0]
        return torch.cat([dx, (system.S * system.image(dx) - bottom) / self.D], 1)
