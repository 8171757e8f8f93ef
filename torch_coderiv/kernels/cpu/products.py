"""Products with the rows of a matrix. Four rows at a time share each load of the vector."""

from .compiler import Array, routine


@routine
def add_rows(out: Array, matrix: Array, index: Array, weights: Array) -> None:
    """`out += weights[a] * matrix[index[a]]` for each `a`, as far as `out` reaches."""
    count = len(weights)
    for a in range(0, count - 3, 4):
        r0, r1 = matrix[index[a]], matrix[index[a + 1]]
        r2, r3 = matrix[index[a + 2]], matrix[index[a + 3]]
        u, v, w, z = weights[a], weights[a + 1], weights[a + 2], weights[a + 3]
        for b in range(len(out)):
            out[b] += u * r0[b] + v * r1[b] + w * r2[b] + z * r3[b]
    for a in range(count - count % 4, count):
        add(out, matrix[index[a]], weights[a])


@routine
def dot_rows(out: Array, matrix: Array, vector: Array) -> None:
    """`out = matrix @ vector`, as far as `out` and `vector` reach."""
    count = len(out)
    for a in range(0, count, 4):
        i, j, k = min(a + 1, count - 1), min(a + 2, count - 1), min(a + 3, count - 1)
        r0, r1, r2, r3 = matrix[a], matrix[i], matrix[j], matrix[k]
        u = v = w = z = 0.0
        for b in range(len(vector)):
            u, v = u + r0[b] * vector[b], v + r1[b] * vector[b]
            w, z = w + r2[b] * vector[b], z + r3[b] * vector[b]
        out[a], out[i], out[j], out[k] = u, v, w, z


@routine
def add(out: Array, vector: Array, weight: float) -> None:
    """`out += weight * vector`, as far as `out` reaches."""
    for b in range(len(out)):
        out[b] += weight * vector[b]


@routine
def copy(out: Array, vector: Array) -> None:
    """As far as `out` reaches. Numba's own assignment of a slice would need to allocate."""
    for b in range(len(out)):
        out[b] = vector[b]


@routine
def dot(a: Array, b: Array) -> float:
    """As far as `a` reaches."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@routine
def rotate(a: Array, b: Array, cosine: float, sine: float) -> None:
    """A Givens rotation of two vectors, as far as `a` reaches."""
    for i in range(len(a)):
        a[i], b[i] = cosine * a[i] + sine * b[i], cosine * b[i] - sine * a[i]
