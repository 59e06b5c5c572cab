"""Array types, and the factorizations that decide what is collinear."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]


def ordered_root(gram: Array, tolerance: float) -> Array:
    """Upper triangular R with R'R = gram, and a zero row for each dependent column.

    A column is dependent if earlier ones leave under `tolerance` of its sum of squares.
    """
    root = np.zeros_like(gram)
    for j in range(len(gram)):
        rest = gram[j, j:] - root[:j, j] @ root[:j, j:]
        if rest[0] > tolerance * gram[j, j] > 0:
            root[j, j:] = rest / np.sqrt(rest[0])
    return root


def independent_columns(matrix: Array, floors: Array) -> tuple[Mask, Array]:
    """Columns whose residual on earlier kept ones is longer than their floor, and their QR's R."""
    basis = np.zeros(matrix.shape[::-1])
    triangle = np.zeros((matrix.shape[1],) * 2)
    kept = np.zeros(matrix.shape[1], dtype=bool)
    rank = 0
    for j, column in enumerate(matrix.T):
        shares = np.zeros(rank)
        for _ in range(2):  # Gram-Schmidt is accurate only when repeated
            more = basis[:rank] @ column
            column, shares = column - more @ basis[:rank], shares + more
        length = np.linalg.norm(column)
        if length > floors[j]:
            basis[rank] = column / length
            triangle[:rank, rank], triangle[rank, rank] = shares, length
            kept[j] = True
            rank += 1
    return kept, triangle[:rank, :rank]


def is_positive_definite(matrix: Array, condition_limit: float) -> bool:
    """Whether the matrix, scaled to a unit diagonal, is safely invertible."""
    diagonal = np.diag(matrix)
    if not (np.isfinite(matrix).all() and (diagonal > 0).all()):
        return False
    scale = np.sqrt(diagonal)
    values = np.linalg.eigvalsh(matrix / scale / scale[:, None])
    return bool(len(values) == 0 or values[0] * condition_limit > values[-1])


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def loses_digits(weights: Array, covariance: Array, sizes: Array | None = None) -> bool:
    """Whether the variance of some combination is too small a remainder of its terms to trust.

    `sizes` stand for the standard deviations, where those are remainders themselves.
    """
    variances = ((weights @ covariance) * weights).sum(axis=1)
    sizes = np.sqrt(np.abs(np.diag(covariance))) if sizes is None else sizes
    bounds = (np.abs(weights) @ sizes) ** 2
    return bool((np.abs(variances) < 1e-9 * bounds).any())


def block_diagonal(blocks: list[Array]) -> Array:
    """In the last two axes."""
    heights, widths = (np.cumsum([0, *(block.shape[k] for block in blocks)]) for k in (-2, -1))
    matrix = np.zeros((*blocks[0].shape[:-2], heights[-1], widths[-1]))
    for k, block in enumerate(blocks):
        matrix[..., heights[k] : heights[k + 1], widths[k] : widths[k + 1]] = block
    return matrix


def zero_variance(size: int, *, full: bool) -> Array:
    """A covariance matrix, or only its diagonal."""
    return np.zeros((size, size) if full else size)
