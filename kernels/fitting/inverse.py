"""Many small positive definite systems at once."""

import numpy as np

from ..entries import conjugate
from ..protocols import Array, Device
from .problem import unpacked, upper

SIDE_BY_SIDE = 64  # systems from which whole-array steps beat LAPACK's one call for each


def _inverse_roots(A: np.ndarray) -> np.ndarray:
    """The inverse M of each Cholesky factor, one more row at a time. A is k×k×count, and A⁻¹ = MᴴM."""
    M, eps = np.zeros_like(A), np.finfo(A.dtype).eps
    for j in range(len(A)):
        row, own = conjugate(np.einsum("abi,bi->ai", M[:j, :j], A[:j, j])), A[j, j].real
        pivot = np.maximum(own - np.einsum("ai,ai->i", conjugate(row), row).real, eps * own)
        M[j, j] = 1 / np.sqrt(pivot)
        M[j, :j] = np.einsum("ai,abi->bi", row * -M[j, j], M[:j, :j])
    return M


def inverted(device: Device, packed: Array, diagonal: Array, g: Array) -> tuple[Array, Array, Array]:
    """For each row's packed matrix plus its diagonal: the packed inverse, that times g, and the log determinant."""
    xp, (count, k) = device.xp, g.shape
    if not g.size:
        return packed, g, diagonal.sum(axis=1)
    a, b = upper(k)
    if xp is np and count >= SIDE_BY_SIDE:
        A = np.empty((k, k, count), packed.dtype)
        A[a, b] = packed.T
        A[np.arange(k), np.arange(k)] += diagonal.T
        M = _inverse_roots(A)
        inverse = np.concatenate([np.einsum("ci,cbi->bi", conjugate(M[j:, j]), M[j:, j:]) for j in range(k)])
        change = np.einsum("cai,ci->ia", conjugate(M), np.einsum("cbi,bi->ci", M, np.ascontiguousarray(g.T)))
        return inverse.T, change, -2 * np.log(np.diagonal(M).real).sum(axis=1)
    A = unpacked(packed, k, xp) + diagonal[:, :, None] * device.upload(np.eye(k), diagonal.dtype)
    inverse = xp.linalg.inv(A)
    change = (inverse @ g[:, :, None])[:, :, 0]
    return inverse.reshape(count, k * k)[:, xp.asarray(a * k + b)], change, xp.linalg.slogdet(A)[1]
