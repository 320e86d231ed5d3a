"""One look for the pictures of studies and fits, whatever the user's Matplotlib settings."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib.style
from matplotlib.figure import Figure

from dgtime.output.files import write_file

STYLE = {
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-3, 4),
    "axes.titlesize": "medium",
    "grid.alpha": 0.3,
    "legend.frameon": False,
    "savefig.dpi": 120,
}


@contextmanager
def figure(path: Path, width: float, height: float) -> Iterator[Figure]:
    """A figure of that size in inches, which is saved as a PNG when the block ends."""
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        drawing = Figure(figsize=(width, height), layout="constrained")
        yield drawing
        picture = io.BytesIO()
        drawing.savefig(picture, format="png")
    write_file(path, picture.getvalue())
