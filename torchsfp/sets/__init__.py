"""Closed sets, each given by its projection."""

from .balls import L1Ball, L2Ball, LinfBall, Simplex
from .base import Bounds, Resolvent, Set
from .boxes import Box, NonNegative, Point
from .combined import Intersection, Preimage, Product
from .counting import DoseVolume, Sparse
from .flats import Affine, HalfSpace
from .level_set import LevelSet

__all__ = [
    "Affine",
    "Bounds",
    "Box",
    "DoseVolume",
    "HalfSpace",
    "Intersection",
    "L1Ball",
    "L2Ball",
    "LevelSet",
    "LinfBall",
    "NonNegative",
    "Point",
    "Preimage",
    "Product",
    "Resolvent",
    "Set",
    "Simplex",
    "Sparse",
]
