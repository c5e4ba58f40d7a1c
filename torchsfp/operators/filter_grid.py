"""A picture of a bank of filters."""

import math
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_filters(filters: Tensor, axes: "Axes") -> None:
    """Draw `(atoms, channels, *size)` row by row, each to its own scale. Three channels of a picture are colours."""
    values = filters.numpy(force=True).real
    values = values[:, :, values.shape[2] // 2] if values.ndim == 5 else values
    peaks = np.abs(values).max(axis=tuple(range(1, values.ndim)), keepdims=True)
    values, columns = values / np.where(peaks > 0, peaks, 1), math.ceil(math.sqrt(len(values)))
    axes.set_axis_off()
    if values.ndim == 3:
        for index, atom in enumerate(values):
            row, column = divmod(index, columns)
            axes.set_prop_cycle(None)  # a channel keeps its colour
            axes.plot(1.2 * column + np.linspace(0, 1, atom.shape[-1]), atom.T - 2.4 * row, linewidth=1)
        return
    tiles = np.moveaxis(values, 1, -1) if values.shape[1] == 3 else np.concatenate(list(values.swapaxes(0, 1)), -1)
    tiles = tiles if tiles.ndim == 4 else tiles[..., None].repeat(3, -1)
    tiles = np.pad((tiles + 1) / 2, [(0, -len(tiles) % columns), (0, 1), (0, 1), (0, 0)], constant_values=1)
    rows = tiles.reshape(-1, columns, *tiles.shape[1:]).swapaxes(1, 2)
    axes.imshow(rows.reshape(-1, columns * tiles.shape[2], 3)[:-1, :-1], interpolation="nearest")
