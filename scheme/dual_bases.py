"""The paper's Dual: two bases of Z_r^n with `d_i · d*_j` equal to ψ where i = j, and 0 elsewhere."""

from keytide.scheme.backend import ORDER
from keytide.scheme.derive import derive_scalars

Matrix = list[list[int]]


def dual_bases(seed: bytes, dimension: int) -> tuple[Matrix, Matrix, int]:
    """The rows d, the rows d*, and ψ."""
    attempt = 0
    while True:
        psi, *entries = derive_scalars("bases", 1 + dimension**2, seed, dimension, attempt)
        basis = [entries[i : i + dimension] for i in range(0, len(entries), dimension)]
        inverse = _invert(basis)
        if psi and inverse:
            return basis, [[psi * entry % ORDER for entry in column] for column in zip(*inverse, strict=True)], psi
        attempt += 1


def _invert(matrix: Matrix) -> Matrix | None:
    """Gauss-Jordan elimination. None for a singular matrix."""
    size = len(matrix)
    rows = [row + [int(i == j) for j in range(size)] for i, row in enumerate(matrix)]
    for column in range(size):
        found = next((i for i in range(column, size) if rows[i][column]), None)
        if found is None:
            return None
        rows[column], rows[found] = rows[found], rows[column]
        scale = pow(rows[column][column], -1, ORDER)
        pivot = [entry * scale % ORDER for entry in rows[column]]
        rows = [[(a - row[column] * b) % ORDER for a, b in zip(row, pivot, strict=True)] for row in rows]
        rows[column] = pivot
    return [row[size:] for row in rows]
