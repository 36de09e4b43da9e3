"""A plot as the pictures that the page holds."""

from __future__ import annotations

import base64
import io
from dataclasses import dataclass

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image  # which Matplotlib brings, and writes its own pictures with

from seqdesign.report.section import Plot
from seqdesign.report.style import NARROW, Figure

COLOURS = 256


@dataclass(frozen=True)
class Pictures:
    """A plot for a desk or for paper, and again for a phone. Each is a PNG file in Base64."""

    caption: str
    wide: str
    narrow: str
    width: int  # of the wide one, in CSS pixels

    @classmethod
    def of(cls, plot: Plot, dpi: int) -> Pictures:
        wide, token = plot.draw(), NARROW.set(True)
        try:
            narrow = plot.draw()
        finally:
            NARROW.reset(token)
        first, second = (base64.b64encode(png(one, dpi)).decode() for one in (wide, narrow))
        return cls(plot.caption, first, second, round(wide.get_figwidth() * 96))


def png(figure: Figure, dpi: int) -> bytes:
    """The figure with a palette of its own colours, which takes about a third of the space of full colour."""
    figure.set_dpi(dpi)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba()).view("<u4")[..., 0] & 0xFFFFFF
    codes, counts = np.unique(pixels, return_counts=True)
    colours = (codes[:, None] >> np.array([0, 8, 16]) & 255).astype(float)
    # Each entry of the palette is the colour that is so far drawn worst, weighted by how common it is.
    palette, entry, error = [], np.zeros(len(codes), np.uint8), np.full(len(codes), 1e6)
    weights = np.sqrt(counts)
    for i in range(min(COLOURS, len(codes))):
        palette.append(colours[np.argmax(weights * error)])
        distance = np.square(colours - palette[-1]).sum(1)
        entry[distance < error], error = i, np.minimum(distance, error)
    lookup = np.empty(2**24, np.uint8)
    lookup[codes] = entry
    image, file = Image.fromarray(lookup[pixels]), io.BytesIO()
    image.putpalette(np.array(palette, np.uint8).tobytes())
    image.save(file, "png")
    return file.getvalue()
