"""How the pieces of a sample appear on the page: as a map, or as a surface or a curve in space."""

from dataclasses import dataclass

import numpy as np

from dgtime.output.canvas import Scale
from dgtime.output.raster import Raster, rasterise
from dgtime.output.sampling import Sample

# Lengths are in pixels.
SIDE, SHORTEST, TALLEST, WIDEST = 340, 100, 420, 600
CURVE_WIDTH, BETWEEN_SIDES = 7, 12
# A surface is seen from the first of these, unless another shows clearly more of it.
VIEWPOINTS = np.array([[2, -3, 2], [-3, -2, 2], [2, 3, 2], [-2, 3, 2], [0, -1, 4]])
CLEARLY_MORE = 1.25
AMBIENT_LIGHT = 0.65


@dataclass(frozen=True)
class View:
    """Triangle i of the raster takes its corners' values from the flat indices `sources[i]`."""

    raster: Raster
    sources: np.ndarray
    scales: tuple[Scale, Scale] | None  # of the axes, if the page is a plane of coordinates
    heading: str = ""
    light: np.ndarray | None = None  # the brightness of each pixel


def view_of(pieces: Sample) -> View:
    points = pieces.points
    sources = np.arange(points[..., 0].size).reshape(points.shape[:2])
    curve = points.shape[1] == 2
    if len(pieces.axes) == 2:
        scales = [Scale.around(points[..., axis], 0.03 * curve) for axis in (0, 1)]
        page, size = _on_page(points, *scales)
        if curve:
            page, sources = _ribbon(page, sources)
        heading = f"The slice {pieces.plane}" if pieces.plane else ""
        return View(rasterise(page, *size), sources, (scales[0], scales[1]), heading)

    viewpoint = _viewpoint(points)
    toward = viewpoint / np.linalg.norm(viewpoint)
    right = np.cross([0, 0, 1], toward) / np.hypot(*toward[:2])
    seen = points @ np.transpose([right, np.cross(toward, right), -toward])
    page, (width, height) = _on_page(seen, *(Scale.around(seen[..., a], 0.03) for a in (0, 1)))
    heading = "Seen from the direction ({}, {}, {})".format(*viewpoint)
    if curve:
        page, sources = _ribbon(page, sources)
        return View(rasterise(page, width, height), sources, None, heading)
    normals = _normals(points)
    facing = abs(normals @ toward) / np.linalg.norm(normals, axis=1).clip(1e-300)
    raster = rasterise(page, width, height)
    if abs(_normals(page)[:, 2]).sum() / 2 > CLEARLY_MORE * len(raster.pixels):
        behind = page * [-1, 1, -1] + [2 * width + BETWEEN_SIDES - 1, 0, 0]
        raster = rasterise(np.vstack([page, behind]), 2 * width + BETWEEN_SIDES, height)
        sources, facing = np.vstack([sources, sources]), np.tile(facing, 2)
        heading += ", and from behind"
    light = AMBIENT_LIGHT + (1 - AMBIENT_LIGHT) * raster.image(facing[:, None].repeat(3, axis=1))
    return View(raster, sources, None, heading, np.nan_to_num(light, nan=1))


def _on_page(points: np.ndarray, across: Scale, up: Scale) -> tuple[np.ndarray, tuple[int, int]]:
    """Columns and rows for the first two axes. Only a very long domain is stretched across."""
    ratio = (up.high - up.low) / (across.high - across.low)
    height = float(np.clip(min(SIDE * ratio**0.5, WIDEST * ratio), SHORTEST, TALLEST))
    size = round(np.clip(height / ratio, SHORTEST, WIDEST)), round(height)
    page = points.copy()
    page[..., 0] = across.share(points[..., 0]) * size[0] - 0.5
    page[..., 1] = (1 - up.share(points[..., 1])) * size[1] - 0.5
    return page, size


def _viewpoint(points: np.ndarray) -> np.ndarray:
    directions = VIEWPOINTS / np.linalg.norm(VIEWPOINTS, axis=1, keepdims=True)
    if points.shape[1] == 2:
        shown = np.linalg.norm(np.cross(np.diff(points, axis=1), directions), axis=2).sum(axis=0)
    else:
        shown = abs(_normals(points) @ directions.T).sum(axis=0)
    return VIEWPOINTS[np.argmax(CLEARLY_MORE * shown >= shown.max())]


def _normals(triangles: np.ndarray) -> np.ndarray:
    return np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])


def _ribbon(segments: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two triangles for each segment, so that it is wide enough to show its colour."""
    along = segments[:, 1, :2] - segments[:, 0, :2]
    along /= np.linalg.norm(along, axis=1, keepdims=True).clip(1e-300)
    ends, sides = np.array([[0, 0, 1], [0, 1, 1]]), np.array([[-1, 1, 1], [-1, -1, 1]])
    triangles = segments[:, ends]
    across = CURVE_WIDTH / 2 * along[:, ::-1] * [1, -1]
    triangles[..., :2] += sides[..., None] * across[:, None, None]
    # Half a pixel of overlap closes the joints.
    triangles[..., :2] += (ends[..., None] - 0.5) * along[:, None, None]
    return triangles.reshape(-1, 3, segments.shape[2]), sources[:, ends].reshape(-1, 3)
