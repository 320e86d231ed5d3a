"""Axes, labels and sheets of panels, drawn with Pillow.

Every run draws its pictures, and importing Matplotlib alone takes longer than many runs' steps.
"""

import importlib.util
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw, ImageFont

from dgtime.output.files import write_file

# Lengths are in pixels.
FONT_SIZE, LINE, TICK, GAP = 16, 22, 5, 10
ACROSS, UP = 70, 45  # between the ticks of an axis
LONGEST_LABEL = 40
FLAT = 1e-8  # a smaller relative variation is round-off, and should look constant
LARGEST = 1e300  # differences of larger values would overflow
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# Samples of viridis, by Nathaniel Smith, Stéfan van der Walt and Eric Firing (CC0).
VIRIDIS = (
    "440154 471063 481f70 472d7b 443983 404688 3b528b 365d8d 31688e 2c728e 287c8e 24868e 21918c "
    "1f9a8a 20a486 28ae80 35b779 48c16e 5ec962 75d054 90d743 addc30 c8e020 e5e419 fde725"
)


@dataclass(frozen=True)
class Scale:
    """The values at the two ends of an axis or a colour bar."""

    low: float
    high: float
    logarithmic: bool = False

    @classmethod
    def around(cls, values: ArrayLike, margin: float = 0, logarithmic: bool = False) -> "Scale":
        """The range of the finite values, widened by that share at each end."""
        values = np.asarray(values, dtype=float)
        values = values[(abs(values) < LARGEST) & (values > 0 if logarithmic else True)]
        low, high = (values.min(), values.max()) if values.size else (1.0, 1.0)
        if high - low <= max(FLAT * max(abs(low), abs(high)), 1 / LARGEST):
            spread = 0.1 * abs(high) if abs(high) > 1 / LARGEST else 1
            return cls(low - spread, high + spread, logarithmic and low > spread)
        if logarithmic:
            factor = high**margin / low**margin
            return cls(low / factor, high * factor, True)
        return cls(low - margin * (high - low), high + margin * (high - low))

    def share(self, values: ArrayLike) -> np.ndarray:
        """0 at the low end and 1 at the high end."""
        warp = np.log if self.logarithmic else np.asarray
        with np.errstate(all="ignore"):
            return (warp(values) - warp(self.low)) / (warp(self.high) - warp(self.low))

    def ticks(self, most: int) -> dict[float, str]:
        """Round values and their labels, about that many at most."""
        most = max(most, 3)
        if self.logarithmic:
            first, last = math.ceil(math.log10(self.low)), math.floor(math.log10(self.high))
            stride = (last - first) // (most + 1) + 1
            powers = [n for n in range(first, last + 1) if n % stride == 0]
            if len(powers) > 1:
                return {10.0**n: f"10{str(n).translate(SUPERSCRIPTS)}" for n in powers}
        least = (self.high - self.low) / (most + 1)
        unit = 10.0 ** math.floor(math.log10(least))
        step = next(factor * unit for factor in (1, 2, 5, 10, 20) if factor * unit >= least)
        first, last = math.ceil(self.low / step - 1e-6), math.floor(self.high / step + 1e-6)
        values = [n * step for n in range(first, last + 1)]
        labels = [_number(value, max(map(abs, values))) for value in values]
        return dict(zip(values, labels, strict=True))


class Panel:
    """A picture with room around it for its title, its axes and a key on the right."""

    def __init__(self, picture: Image.Image, title: str = "") -> None:
        self.width, self.height = picture.size
        self.left, self.top = 8 * LINE, 2 * LINE
        self.image = Image.new("RGB", (self.width + 40 * LINE, self.height + 6 * LINE), "white")
        self.image.paste(picture, (self.left, self.top))
        self._pen = ImageDraw.Draw(self.image)
        self.reach = [0.0, 0.0, float(self.width), float(self.height)]  # of all that is drawn
        self.write(self.width / 2, -GAP, title, "ms")

    def write(self, x: float, y: float, text: str, anchor: str) -> None:
        """Plain text, at a place measured from the picture's upper left corner."""
        if text := plain(text):
            left, top, right, bottom = font().getbbox(text, anchor=anchor)
            self._cover(x + left, y + top, x + right, y + bottom)
            self._pen.text((self.left + x, self.top + y), text, "black", font(), anchor)

    def line(self, *corners: tuple[float, float], colour: str = "black", width: int = 1) -> None:
        self._pen.line([(self.left + x, self.top + y) for x, y in corners], colour, width)

    def add_axes(self, across: Scale, up: Scale, x_label: str, y_label: str) -> None:
        right, bottom = self.width, self.height
        self.line((0, 0), (right, 0), (right, bottom), (0, bottom), (0, 0))
        free = -math.inf
        for value, label in across.ticks(right // ACROSS).items():
            x, half = float(across.share(value)) * right, font().getlength(label) / 2
            self.line((x, bottom), (x, bottom + TICK))
            if x - half > free:
                self.write(x, bottom + TICK + 2, label, "ma")
                free = x + half + GAP
        self.write(right / 2, bottom + TICK + LINE + 2, x_label, "ma")
        self._mark_heights(up, 0, -1)
        if len(y_label) <= 2:
            self.write(self.reach[0] - GAP, bottom / 2, y_label, "rm")
        else:
            self._write_upward(self.reach[0] - GAP, bottom / 2, y_label)

    def add_colour_bar(self, scale: Scale, label: str) -> None:
        left = self.width + 2 * GAP
        bar = colours(np.linspace(1, 0, self.height)[:, None].repeat(FONT_SIZE, axis=1))
        self.image.paste(Image.fromarray(bar), (self.left + left, self.top))
        self._mark_heights(scale, left + FONT_SIZE, 1)
        self.write(left, -GAP, label, "ls")

    def _mark_heights(self, scale: Scale, x: float, side: int) -> None:
        for value, label in scale.ticks(self.height // UP).items():
            y = (1 - float(scale.share(value))) * self.height
            self.line((x, y), (x + side * TICK, y))
            self.write(x + side * (TICK + 3), y, label, "lm" if side > 0 else "rm")

    def _write_upward(self, right: float, middle: float, text: str) -> None:
        strip = Image.new("RGB", (math.ceil(font().getlength(plain(text))), LINE), "white")
        ImageDraw.Draw(strip).text((0, 0), plain(text), "black", font())
        x, y = round(right - LINE), round(middle - strip.width / 2)
        self.image.paste(strip.rotate(90, expand=True), (self.left + x, self.top + y))
        self._cover(x, y, x + LINE, y + strip.width)

    def _cover(self, *box: float) -> None:
        self.reach = [*map(min, self.reach[:2], box[:2]), *map(max, self.reach[2:], box[2:])]


def save_sheet(path: Path, panels: Sequence[Panel], columns: int, heading: str = "") -> None:
    """A PNG of the panels, row by row, with their pictures aligned."""
    reach = np.zeros((math.ceil(len(panels) / columns), columns, 4), dtype=int)
    reach.reshape(-1, 4)[: len(panels)] = np.reshape([p.reach for p in panels], (-1, 4))
    before = GAP - reach[..., 0].min(axis=0, initial=0), GAP - reach[..., 1].min(axis=1)
    after = GAP + reach[..., 2].max(axis=0, initial=0), GAP + reach[..., 3].max(axis=1)
    xs = np.cumsum([0, *(before[0] + after[0])])
    ys = np.cumsum([GAP + (LINE + GAP) * len(heading.splitlines()), *(before[1] + after[1])])
    width = max([xs[-1], *(font().getlength(line) + 2 * GAP for line in heading.splitlines())])
    sheet = Image.new("RGBA", (int(width), int(ys[-1])), "white")
    for number, line in enumerate(heading.splitlines()):
        place = width / 2, GAP + number * (LINE + GAP)
        ImageDraw.Draw(sheet).text(place, line, "black", font(), "ma")
    for index, panel in enumerate(panels):
        row, column = divmod(index, columns)
        left, top, right, bottom = (reach[row, column] + [-1, -1, 2, 2]).tolist()
        whole = panel.left + left, panel.top + top, panel.left + right, panel.top + bottom
        box = *np.maximum(whole[:2], 0), *np.minimum(whole[2:], panel.image.size)
        x, y = xs[column] + before[0][column] - panel.left, ys[row] + before[1][row] - panel.top
        sheet.paste(panel.image.crop(box), (int(x + box[0]), int(y + box[1])))
    picture = io.BytesIO()
    sheet.save(picture, "png", compress_level=1)
    write_file(path, picture.getvalue())


def colours(shares: np.ndarray) -> np.ndarray:
    """Red, green and blue bytes for values from 0 to 1. NaN is white."""
    levels = np.nan_to_num(np.rint(255 * shares.clip(0, 1)), nan=256).astype(np.intp)
    return _palette().take(levels, axis=0)


def plain(text: str) -> str:
    """A user's name as one short line."""
    text = "".join(character if character.isprintable() else " " for character in text)
    return text if len(text) <= LONGEST_LABEL else text[: LONGEST_LABEL - 1] + "…"


@cache
def font() -> ImageFont.FreeTypeFont:
    """DejaVu Sans, which has Greek letters: Matplotlib's copy, or the system's."""
    package = importlib.util.find_spec("matplotlib")
    folder = Path(package.origin).parent if package and package.origin else Path()
    file = folder / "mpl-data" / "fonts" / "ttf" / "DejaVuSans.ttf"
    try:
        # Pillow looks for a file of that name among the system's fonts too.
        return ImageFont.truetype(str(file), FONT_SIZE, layout_engine=ImageFont.Layout.BASIC)
    except OSError:
        return cast(ImageFont.FreeTypeFont, ImageFont.load_default(FONT_SIZE))


@cache
def _palette() -> np.ndarray:
    samples = np.frombuffer(bytes.fromhex(VIRIDIS), np.uint8).reshape(-1, 3)
    places = np.linspace(0, 255, len(samples))
    levels = np.transpose([np.interp(range(256), places, channel) for channel in samples.T])
    return np.vstack([levels, [255, 255, 255]]).round().astype(np.uint8)


def _number(value: float, largest: float) -> str:
    """All labels of an axis have an exponent, or none has."""
    text = f"{value:.12g}"
    if value and not 1e-3 <= largest < 1e5:
        digits, exponent = f"{value:.11e}".split("e")
        text = f"{float(digits):.12g}e{int(exponent)}"
    return text.replace("-", "−")
