"""Which triangle each pixel shows, and where in it. That is found once for all times."""

from dataclasses import dataclass

import numpy as np

CANDIDATES_AT_ONCE = 1_000_000  # pairs of a triangle and a pixel in its bounding box
EDGE = 1e-9  # a pixel on an edge belongs to both sides


@dataclass(frozen=True)
class Raster:
    """For each pixel that is covered: its flat index, its triangle, and its corners' weights."""

    shape: tuple[int, int]
    pixels: np.ndarray
    triangles: np.ndarray
    weights: np.ndarray

    def image(self, values: np.ndarray) -> np.ndarray:
        """Values at the corners, (triangles, 3), as rows of pixels. It is NaN off the triangles."""
        image = np.full(self.shape, np.nan)
        corners = values.take(self.triangles, axis=0)
        image.ravel()[self.pixels] = np.einsum("pc,pc->p", corners, self.weights)
        return image


def rasterise(corners: np.ndarray, width: int, height: int) -> Raster:
    """`corners` is (triangles, 3, axes): the column, the row, and perhaps a depth.

    Pixels have their centres at whole numbers. Where triangles overlap, the least depth wins.
    """
    first = np.ceil(corners[..., :2].min(axis=1) - EDGE).clip(0).astype(int)
    last = np.floor(corners[..., :2].max(axis=1) + EDGE).clip(max=[width - 1, height - 1])
    spans = (last.astype(int) - first + 1).clip(0)
    ends = spans.prod(axis=1).cumsum()
    limits = np.arange(CANDIDATES_AT_ONCE, ends[-1], CANDIDATES_AT_ONCE)
    batches = np.split(np.arange(len(corners)), np.searchsorted(ends, limits))
    hits = [_hits(corners, batch, first, spans, width) for batch in batches]
    pixels, triangles, weights = (np.concatenate(part) for part in zip(*hits, strict=True))
    if corners.shape[2] > 2:
        order = np.einsum("pc,pc->p", corners[triangles, :, 2], weights).argsort()
        nearest = order[np.unique(pixels[order], return_index=True)[1]]
        pixels, triangles, weights = pixels[nearest], triangles[nearest], weights[nearest]
    return Raster((height, width), pixels, triangles, weights)


def _hits(
    corners: np.ndarray, batch: np.ndarray, first: np.ndarray, spans: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    counts = spans[batch].prod(axis=1)

    def each(values: np.ndarray) -> np.ndarray:
        return values.repeat(counts)

    number = np.arange(counts.sum()) - each(counts.cumsum() - counts)
    row, column = np.divmod(number, each(spans[batch, 0]))
    row, column = row + each(first[batch, 1]), column + each(first[batch, 0])
    origin = corners[batch, 0, :2]
    (ax, ay), (bx, by) = (corners[batch, 1:, :2] - origin[:, None]).transpose(1, 2, 0)
    x, y = column - each(origin[:, 0]), row - each(origin[:, 1])
    with np.errstate(all="ignore"):  # a triangle seen edge-on covers nothing
        area = ax * by - ay * bx
        a = x * each(by / area) - y * each(bx / area)
        b = y * each(ax / area) - x * each(ay / area)
        (inside,) = ((a >= -EDGE) & (b >= -EDGE) & (a + b <= 1 + EDGE)).nonzero()
    a, b = a[inside], b[inside]
    return (row * width + column)[inside], each(batch)[inside], np.column_stack([1 - a - b, a, b])
