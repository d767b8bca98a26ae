"""Pixels as a PNG file (ISO/IEC 15948), with no filter on its rows.

Matplotlib's writer tries several filters on every row. That suits a photograph; for lines on a
white ground it takes four times as long, and the file is no smaller.
"""

from __future__ import annotations

import struct
import zlib

from ocp.numerics.batch import Array

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_RGBA = 6  # the standard's number for this colour type
_NO_FILTER = b"\0"  # each row begins with the number of its filter
_EFFORT = 3  # the highest of zlib's fast levels
_INCH = 0.0254  # metres


def encode(pixels: Array, dpi: float) -> bytes:
    """`pixels` (rows, columns, 4) holds the bytes of red, green, blue and opacity."""
    height, width, _ = pixels.shape
    stream = zlib.compressobj(_EFFORT)
    rows = [stream.compress(_NO_FILTER + row.tobytes()) for row in pixels]
    chunks = (
        b"IHDR" + struct.pack(">2I5B", width, height, 8, _RGBA, 0, 0, 0),
        b"pHYs" + struct.pack(">2IB", round(dpi / _INCH), round(dpi / _INCH), 1),
        b"".join([b"IDAT", *rows, stream.flush()]),
        b"IEND",
    )
    return _SIGNATURE + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in chunks
    )
