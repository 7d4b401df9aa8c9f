"""Order cells along a Hilbert curve, so that cells near in the order are near on the map."""

import numpy as np

from spacemap._core.runtime.jit import kernel
from spacemap._core.runtime.threads import Workers

_LANES = 256
_FEW = 4096  # NumPy sorts so few in less time than the kernel takes to compile


def curve_order(positions: np.ndarray, n: int, rng: np.random.Generator, workers: Workers) -> np.ndarray:
    """The first ``n`` columns of ``positions`` (a row per axis) in the order of a turned and shifted curve.

    Every curve has seams, where cells that touch are far apart in the order; a new curve has them elsewhere.
    Only the first three axes count.
    """
    positions = positions[:3]
    n_axes = len(positions)
    low, high = positions.min(axis=1), positions.max(axis=1)
    diameter = max(float(np.linalg.norm(high - low)), 1e-20)
    bits = min(32 // n_axes, 22)
    turn = np.linalg.qr(rng.standard_normal((n_axes, n_axes)))[0] * (2**bits / (2 * diameter))
    shift = rng.uniform(0.26, 0.74, n_axes) * 2**bits
    frame = (low + high) / 2, turn.astype(np.float32), shift.astype(np.float32)
    keys, order = np.empty(n, np.uint64), np.empty(n, np.uint32)
    workers.run(_keys, n, 16384, positions, *frame, bits, keys)
    if n < _FEW:
        return np.sort(keys).astype(np.uint32)
    _sort(keys, np.empty_like(keys), order)
    return order


@kernel
def _keys(
    first_cell: int,
    stop: int,
    positions: np.ndarray,
    centre: np.ndarray,
    turn: np.ndarray,
    shift: np.ndarray,
    bits: int,
    keys: np.ndarray,
) -> None:
    """Each cell's place on the curve in the high half of a word, its column in the low half.

    The transform is Skilling's (Programming the Hilbert curve, 2004), with the cells as the inner loop.
    """
    u32 = np.uint32
    n_axes = len(positions)
    grid = np.empty((n_axes, _LANES), u32)
    turned = np.empty(_LANES, np.float32)
    code = np.empty(_LANES, u32)
    for start in range(first_cell, stop, _LANES):
        count = min(_LANES, stop - start)
        for a in range(n_axes):
            for c in range(count):
                turned[c] = shift[a]
            for b in range(n_axes):
                row, factor, middle = positions[b, start:], turn[a, b], centre[b]
                for c in range(count):
                    turned[c] += factor * (row[c] - middle)
            for c in range(count):
                grid[a, c] = np.int32(turned[c])
        for c in range(count):
            code[c] = 0
        first = grid[0]
        for level in range(bits - 1, -1, -1):
            bit, below = u32(1 << level), u32((1 << level) - 1)
            for c in range(count):
                is_set = u32(first[c] & bit) != u32(0)
                code[c] = u32(code[c] + code[c]) | u32(is_set)
                first[c] ^= below if is_set else u32(0)
            for a in range(1, n_axes):
                other = grid[a]
                for c in range(count):
                    is_set = u32(other[c] & bit) != u32(0)
                    code[c] = u32(code[c] + code[c]) | u32(is_set)
                    swap = u32(0) if is_set else u32((first[c] ^ other[c]) & below)
                    first[c] ^= below if is_set else swap
                    other[c] ^= swap
        out = keys[start:]
        for c in range(count):
            place = np.uint64(code[c])  # a Gray code
            for step in (1, 2, 4, 8, 16):
                place ^= place >> np.uint64(step)
            out[c] = (place << np.uint64(32)) | np.uint64(start + c)


@kernel
def _sort(keys: np.ndarray, spare: np.ndarray, order: np.ndarray) -> None:
    """The low halves in the order of the high halves: a radix sort, several times as fast as NumPy's."""
    mask = np.uint64(2047)
    heads = np.empty(2048, np.uint32)
    for shift in (np.uint64(32), np.uint64(43), np.uint64(54)):
        for digit in range(2048):
            heads[digit] = 0
        for key in keys:
            heads[(key >> shift) & mask] += 1
        total = 0
        for digit in range(2048):
            count = heads[digit]
            heads[digit] = total
            total += count
        for key in keys:
            bucket = (key >> shift) & mask
            spare[heads[bucket]] = key
            heads[bucket] += 1
        keys, spare = spare, keys
    for i in range(len(keys)):
        order[i] = keys[i]
