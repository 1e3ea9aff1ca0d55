"""The sums at all shifts at once, by Fourier transform.

With I the mask, z zero outside it and ⋆ a correlation, the number of pairs is I⋆I and the sum of
squared differences is z²⋆I + I⋆z² - 2 z⋆z. An offset would swamp that difference, so z is taken
about its mean m. The products then get the mean back: z⋆z + w⋆I + I⋆w, with w = m z + m² I / 2.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy
from numpy.typing import NDArray

from xlscale.arrays import Array, Ints
from xlscale.threads import bands, spread_over, thread_count
from xlscale.variograms import kernels
from xlscale.variograms.rules import DIFFERENCES, PAIRS

Complex: TypeAlias = NDArray[np.complex128]

# Lines are transformed in blocks of about this many values, which stay in the cache.
_BLOCK = 2**16

# The transform's rounding error, relative to the sum of z². A smaller sum of squares is zero.
_NOISE = 16 * np.finfo(float).eps


@dataclass(frozen=True)
class Spectra:
    """The transforms of z, I, z² and w, each with snapshots on its first axis.

    Where all snapshots share a mask, the last three are already summed over them, or for the
    mask kept once, so that each snapshot costs one transform.
    """

    values: Complex
    mask: Complex
    squares: Complex
    offsets: Complex
    noise: Array

    @property
    def repeats(self) -> int:
        """How many snapshots each mask stands for."""
        return len(self.values) // len(self.mask)


def transform_size(size: int, last: int, periodic: bool) -> int:
    """A length at which shifts up to `last` wrap on a periodic axis, and on no other."""
    return size if periodic else int(scipy.fft.next_fast_len(size + last, real=True))


def spectra_of(values: Array, sizes: tuple[int, ...]) -> Spectra:
    """Transform the last axes of (snapshot, part, ...) to `sizes`. Each part has its own mean."""
    snapshots, parts = values.shape[:2]
    means = kernels.valid_means(values.reshape(snapshots * parts, -1))
    means = means.reshape(snapshots, parts, *[1] * (values.ndim - 2))
    missing = np.isnan(values)
    centred = values - means
    np.copyto(centred, 0.0, where=missing)

    def transform(array: Array) -> Complex:
        return scipy.fft.rfftn(array, sizes, workers=thread_count() if len(sizes) > 1 else 1)

    z = transform(centred)
    if (missing[1:] == missing[0]).all():
        mask = transform(1.0 - missing[:1])
        squares = np.einsum("t...,t...->...", centred, centred)[None]
        offsets = np.einsum("t...,t...->...", z.view(float), means)[None].view(complex)
        offsets += np.square(means).sum(axis=0) / 2 * mask
    else:
        mask = transform(1.0 - missing)
        squares = np.square(centred)
        offsets = means * z + np.square(means) / 2 * mask
    noise = _NOISE * squares.reshape(len(squares), parts, -1).sum(axis=(0, 2))
    return Spectra(z, mask, transform(squares), offsets, noise)


def _own_spectra(spectra: Spectra, by_part: bool) -> Array:
    """The real spectra (3, 1 or part, ...) of each part's sums with itself."""
    subscripts = "tp...,tp...->p..." if by_part else "tp...,tp...->..."

    def power(a: Complex, b: Complex) -> Array:
        terms = np.einsum(subscripts, a.view(float), b.view(float))
        return terms[..., ::2] + terms[..., 1::2]

    products = power(spectra.values, spectra.values)
    stacked = np.stack(
        [
            spectra.repeats * power(spectra.mask, spectra.mask),
            2 * (power(spectra.squares, spectra.mask) - products),
            products + 2 * power(spectra.offsets, spectra.mask),
        ]
    )
    return stacked if by_part else stacked[:, None]


def _tidied(sums: Array, noise: Array) -> Array:
    """Sums without the rounding error that stands where there should be nothing."""
    np.rint(sums[PAIRS], out=sums[PAIRS])
    sums[DIFFERENCES] *= sums[DIFFERENCES] > noise
    sums *= sums[PAIRS] > 0
    return np.add(sums, 0.0, out=sums)  # -0.0 becomes 0.0


def line_sums(values: Array, last: int, periodic: bool, robust: bool, by_line: bool) -> Array:
    """Sums (3, 1 or line, shift) along the lines of (snapshot, line, n), at shifts to `last`."""
    snapshots, lines, n = values.shape
    size, shifts = transform_size(n, last, periodic), np.arange(last + 1)

    def block_sums(band: slice) -> Array:
        block = np.ascontiguousarray(values[:, band])
        # Lines without gaps share one mask, like snapshots of a single line.
        alike = not by_line and not np.isnan(block).any()
        spectra = spectra_of(block.reshape(-1, 1, n) if alike else block, (size,))
        sums = scipy.fft.irfft(_own_spectra(spectra, by_line), size)[..., : last + 1]
        sums = _tidied(sums, spectra.noise[:, None] if by_line else spectra.noise.sum())
        if robust:
            roots = np.zeros(sums.shape[1:])
            kernels.add_roots(block, 0 * shifts, shifts, (False, periodic), roots)
            sums[DIFFERENCES] = roots
        return sums

    blocks = spread_over(block_sums, bands(lines, _BLOCK // (snapshots * n)))
    return np.concatenate(blocks, axis=1) if by_line else np.sum(blocks, axis=0)


def plane_sums(
    values: Array, dj: Ints, di: Ints, periodic: tuple[bool, bool], robust: bool
) -> Array:
    """Sums (3, shift) over snapshots (snapshot, y, x) at the shifts (dj ≥ 0, di)."""
    sizes = tuple(
        transform_size(size, int(np.abs(shifts).max(initial=0)), wraps)
        for size, shifts, wraps in zip(values.shape[1:], (dj, di), periodic, strict=True)
    )
    spectra = spectra_of(values[:, None], sizes)
    own = _own_spectra(spectra, by_part=False)[:, 0]
    sums = scipy.fft.irfft2(own, sizes, workers=thread_count())[:, dj, di]
    sums = _tidied(np.ascontiguousarray(sums), spectra.noise)

    def root_sums(band: slice) -> Array:
        roots = np.zeros((1, band.stop - band.start))
        kernels.add_roots(values, dj[band], di[band], periodic, roots)
        return roots[0]

    if robust and dj.size:
        sums[DIFFERENCES] = np.concatenate(spread_over(root_sums, bands(dj.size, 64)))
    return sums


def row_pair_sums(spectra: Spectra, rows: slice, dj: int, di: Ints, size: int) -> Array:
    """Sums (3, row, shift) between each of `rows` and the row `dj` after it.

    `spectra` has one part, a whole snapshot, transformed along its rows to `size`.
    """
    later = slice(rows.start + dj, rows.stop + dj)

    def cross(a: Complex, b: Complex) -> Complex:
        return np.einsum("trf,trf->rf", a[:, 0, rows].conj(), b[:, 0, later])

    mask, products = spectra.mask, cross(spectra.values, spectra.values)
    stacked = np.stack(
        [
            spectra.repeats * cross(mask, mask),
            cross(spectra.squares, mask) + cross(mask, spectra.squares) - 2 * products,
            cross(spectra.offsets, mask) + cross(mask, spectra.offsets) + products,
        ]
    )
    sums = np.take(scipy.fft.irfft(stacked, size), di, axis=-1)
    return _tidied(sums, spectra.noise / mask.shape[2])
