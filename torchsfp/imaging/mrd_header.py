"""The XML header of ISMRMRD, which fastMRI's files carry too."""

import math
from typing import NamedTuple
from xml.etree import ElementTree

_AXES = "xyz"  # the readout and the two phase encodings


class Encoding(NamedTuple):
    """Sizes along x, y and z. A size that the header leaves out is 0, and a centre is None."""

    encoded: tuple[int, ...]
    encoded_mm: tuple[float, ...]
    recon: tuple[int, ...]
    recon_mm: tuple[float, ...]
    centres: tuple[int | None, ...]
    trajectory: str
    calibration: str

    @property
    def voxel(self) -> tuple[float, ...] | None:
        if not all(self.recon + self.recon_mm):
            return None
        return tuple(mm / size for mm, size in zip(self.recon_mm, self.recon, strict=True))


def parse_encodings(text: str | bytes, source: object) -> list[Encoding]:
    """The ismrmrd package's own parser refuses a header that lacks any required field, as anonymised ones do."""
    try:
        root = ElementTree.fromstring(text.strip(b"\0 \r\n\t") if isinstance(text, bytes) else text.strip("\0 \r\n\t"))
        return [_encoding(node) for node in root.findall("{*}encoding") or [_wrapped(root)]]
    except (ElementTree.ParseError, ValueError) as error:
        raise ValueError(f"{source} has an XML header that cannot be read: {error}") from None


def _wrapped(root: ElementTree.Element) -> ElementTree.Element:
    """For a header that is only a part of an encoding."""
    parent = ElementTree.Element("encoding")
    parent.append(root)
    return parent


def _encoding(node: ElementTree.Element) -> Encoding:
    def text(*names: str) -> str:
        return (node.findtext(".//" + "/".join(f"{{*}}{name}" for name in names)) or "").strip()

    def sizes(space: str, kind: str) -> tuple[float, ...]:
        values = tuple(float(text(space, kind, axis) or 0) for axis in _AXES)
        if not all(0 <= value < math.inf for value in values):
            raise ValueError(f"{space}'s {kind} is {values}")
        return values

    centres = [text("encodingLimits", f"kspace_encoding_step_{step}", "center") for step in range(3)]
    return Encoding(
        tuple(map(int, sizes("encodedSpace", "matrixSize"))),
        sizes("encodedSpace", "fieldOfView_mm"),
        tuple(map(int, sizes("reconSpace", "matrixSize"))),
        sizes("reconSpace", "fieldOfView_mm"),
        tuple(int(centre) if centre else None for centre in centres),
        text("trajectory").lower() or "cartesian",
        text("parallelImaging", "calibrationMode").lower(),
    )
