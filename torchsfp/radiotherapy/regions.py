"""The points at which a structure's dose is judged: its rows, or its contour as it was drawn on another grid."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from numpy import ndarray
from torch import Tensor

from .structures import Grid


class Contours(NamedTuple):
    """Structures on the grid that they were drawn on.

    Attributes:
        axes: along z, y and x, where each plane lies, counted in planes of the dose grid.
        spacing: in mm, if it is known.
        places: for each structure, its voxels' rising places in C order.
    """

    axes: tuple[ndarray, ...]
    spacing: tuple[float, ...] | None
    places: dict[str, ndarray]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    def nearest_rows(self, places: ndarray, grid: Grid) -> ndarray:
        """The row of the dose voxel that holds each place, or −1."""
        planes = [np.rint(axis).astype(int).clip(0, size - 1) for axis, size in zip(self.axes, grid.shape, strict=True)]
        rows = grid.rows_at(np.arange(np.prod(grid.shape))).reshape(grid.shape)
        index, within = np.unravel_index(places, self.shape), np.ones(len(places), bool)
        for axis, plane, own in zip(self.axes, planes, index, strict=True):
            within &= (np.abs(axis - plane) <= 0.5 + 1e-6)[own]
        return np.where(within, rows[tuple(plane[own] for plane, own in zip(planes, index, strict=True))], -1)


class Region:
    """A structure that is judged on its rows.

    Attributes:
        volumes: of each point, in cc, if the case has them.
        lost: how many more points the structure has where the case has no dose.
    """

    def __init__(self, rows: ndarray, volumes: ndarray | None, lost: int = 0) -> None:
        self.rows, self.volumes, self.lost, self.size = rows, volumes, lost, len(rows)

    def doses(self, dose: Tensor) -> Tensor:
        """`(..., points)` from `(..., voxels)`."""
        return dose[..., torch.from_numpy(self.rows).to(dose.device)]

    def sampling(self, points: ndarray, voxels: int) -> scipy.sparse.csr_array:
        """The matrix from the case's dose to that at some points."""
        entries = np.ones(len(points), np.float32), self.rows[points], np.arange(len(points) + 1)
        return scipy.sparse.csr_array(entries, (len(points), voxels))


class DrawnRegion(Region):
    """A structure that is judged at the voxels of its contour, to which the dose is interpolated trilinearly."""

    def __init__(self, rows: ndarray, places: ndarray, contours: Contours, grid: Grid, lost: int) -> None:
        volumes = None if contours.spacing is None else np.broadcast_to(np.prod(contours.spacing) / 1000, len(places))
        super().__init__(rows, volumes, lost)
        index, self.size = np.unravel_index(places, contours.shape), len(places)

        # Only the box around the contour is interpolated, one axis at a time.
        self.below, self.shares, spans = [], [], []
        for axis, own, size in zip(contours.axes, index, grid.shape, strict=True):
            position = axis[own.min() : own.max() + 1].clip(0, size - 1)
            below = np.floor(position).astype(int)
            spans.append(np.arange(below.min(), below.max() + 2).clip(max=size - 1))
            self.below.append(below - below.min())
            self.shares.append(position - below)
        self.box = grid.rows_at(np.ravel_multi_index(np.ix_(*spans), grid.shape))
        self.shape = tuple(len(below) for below in self.below)
        self.places = np.ravel_multi_index(tuple(own - own.min() for own in index), self.shape)

    def doses(self, dose: Tensor) -> Tensor:
        def tensor(array: ndarray) -> Tensor:
            return torch.from_numpy(array).to(dose.device)

        box = dose[..., tensor(self.box.clip(0))] * tensor(self.box >= 0)
        for below, shares in zip(self.below, self.shares, strict=True):
            box = box.movedim(-3, -1)
            box = torch.lerp(box[..., tensor(below)], box[..., tensor(below + 1)], torch.from_numpy(shares).to(dose))
        return box.flatten(-3)[..., tensor(self.places)]

    def sampling(self, points: ndarray, voxels: int) -> scipy.sparse.csr_array:
        index = np.unravel_index(self.places[points], self.shape)
        sides = [
            [(below[own], 1 - shares[own]), (below[own] + 1, shares[own])]
            for below, shares, own in zip(self.below, self.shares, index, strict=True)
        ]
        corners = [(self.box[z, y, x], a * b * c) for (z, a), (y, b), (x, c) in itertools.product(*sides)]
        rows, weights = (np.stack(part, 1).ravel() for part in zip(*corners, strict=True))
        entries = (weights * (rows >= 0)).astype(np.float32), rows.clip(0), 8 * np.arange(len(points) + 1)
        matrix = scipy.sparse.csr_array(entries, (len(points), voxels))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix
