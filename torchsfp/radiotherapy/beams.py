"""Where the beamlets lie in their beams."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy import ndarray


class Beams(NamedTuple):
    """For each beamlet, its `beam` from 0 and its place `(beamlets, 2)` in mm in the beam's eye view."""

    beam: ndarray
    places: ndarray

    def _each(self) -> Iterator[tuple[ndarray, ndarray | None]]:
        """Each beam's beamlets, and the pairs of them that lie side by side. Spots that share a place give None."""
        import scipy.spatial

        for beam in np.unique(self.beam):
            own = np.flatnonzero(self.beam == beam)
            tree = scipy.spatial.KDTree(self.places[own])
            pitch = np.median(tree.query(self.places[own], 2)[0][:, 1]) if len(own) > 1 else 0
            yield own, tree.query_pairs(1.2 * pitch, output_type="ndarray") if pitch > 0 else None

    def neighbours(self) -> ndarray:
        """Pairs `(count, 2)` of beamlets that lie side by side in one beam. Spots that share a place have none."""
        pairs = [own[pairs] for own, pairs in self._each() if pairs is not None]
        return np.concatenate([np.empty((0, 2), np.int64), *pairs])

    def differences(self, allowed: ndarray) -> scipy.sparse.csr_array | None:
        """The matrix from a fluence to the differences of neighbours that are both allowed, if there are any."""
        pairs = self.neighbours()
        pairs = pairs[allowed[pairs].all(1)]
        entries = np.tile([1.0, -1.0], len(pairs)), pairs.ravel(), 2 * np.arange(len(pairs) + 1)
        return scipy.sparse.csr_array(entries, (len(pairs), len(allowed))) if len(pairs) else None

    def beam_on_time(self, fluence: ndarray) -> float:
        """With leaves that slide along x, a beam takes its slowest leaf pair's sum of rises. Spots take their sum."""
        total = 0.0
        for own, pairs in self._each():
            if pairs is None:
                total += fluence[own].sum()
                continue
            x, (_, leaf) = self.places[own, 0], np.unique(self.places[own, 1].round(3), return_inverse=True)
            order = np.lexsort((x, leaf))
            gaps, same_leaf = np.diff(x[order]), np.diff(leaf[order]) == 0
            adjacent = same_leaf & (gaps <= 1.5 * gaps[same_leaf].min(initial=np.inf))
            profile = fluence[own[order]]
            rises = (profile - np.r_[0, profile[:-1] * adjacent]).clip(0)
            total += np.bincount(leaf[order], rises).max()
        return float(total)
