"""The real scans, as operators and measurements. docs/imaging.md names their sources."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsfp import imaging
from torchsfp.imaging.ct_files import read_ct
from torchsfp.imaging.data import read_image
from torchsfp.imaging.mri_files import read_mri
from torchsfp.imaging.mri_picture import mri_problem
from torchsfp.io.arrays import read_array
from torchsfp.operators import Operator


class Scan(NamedTuple):
    """Pictures are judged against `reference` on its own scale, at the pixels that are `judged`."""

    A: Operator
    b: Tensor
    reference: Tensor | None = None
    judged: Tensor | None = None

    def picture(self, x: Tensor) -> Tensor:
        return x.reshape(-1, *x.shape[-2:]).norm(dim=0) if x.is_complex() else x

    def psnr(self, x: Tensor) -> float:
        assert self.reference is not None
        error = self.picture(x) - self.reference
        error = error if self.judged is None else error[self.judged]
        return float(10 * (self.reference.max().square() / error.square().mean()).log10())


def brain(data: str) -> Scan:
    scan = read_mri(f"{data}/mri/cartesian_ksp.npy")
    return Scan(*mri_problem(scan.read(0), scan.grid, 1))


def folded_brain(data: str) -> Scan:
    with np.load(Path(data, "mri/folded_brain.npz")) as file:
        kspace, mask, reference = (torch.from_numpy(file[name]) for name in ("kspace", "mask", "reference"))
    A = imaging.Fourier(mask, coils=imaging.coil_maps(kspace * mask, sets=2), sets=2)
    return Scan(A, A.pack(kspace), reference.abs().float())


def ct_slice(data: str, views: int = 60, photons: float = 1e5) -> Scan:
    """A real slice, measured on a grid twice as fine as it is solved on, with the noise of counting photons."""
    fine = read_image(f"{data}/ct/693_UNCR.dcm")
    picture = torch.nn.functional.avg_pool2d(fine[None], 2)[0]
    A = imaging.Radon(picture.shape, views)
    lines = imaging.Radon(fine.shape, views, detectors=2 * A.detectors)(fine).unflatten(-1, (-1, 2)).mean(-1) / 2
    unit = 4 / lines.max()  # the darkest ray keeps 2% of its photons
    counts = torch.poisson(photons * (-unit * lines).exp(), torch.Generator().manual_seed(0))
    return Scan(A, -(counts / photons).log() / unit, picture)


def tooth(data: str, every: int = 6) -> Scan:
    """One view in `every`. The reference is filtered back-projection of the other views, so it shares no noise.

    The reference's own streaks fill the air, so only the tooth and five pixels around it are judged.
    """
    scan = read_ct(f"{data}/ct/tooth.h5").corrected()
    values, angles = scan.read(0).values.unflatten(-1, (-1, 2)).mean(-1), scan.angles
    size, used = values.shape[-1], torch.arange(len(values)) % every == 0
    A, others = (
        imaging.Radon((size, size), angles[views], detectors=size, centre=imaging.find_centre(values, angles))
        for views in (used, ~used)
    )
    reference = others.filtered_back_projection(values[~used])
    near = torch.nn.functional.max_pool2d(reference[None], 11, 1, 5)[0] > 0.3 * reference.max()
    return Scan(A, values[used], reference, near)


def disc(data: str, size: int = 256) -> Scan:
    """The fan beam over 60°, with its true segmentation."""
    scan = read_ct(f"{data}/ct/htc2022_ta_sparse_example.mat")
    truth = read_image(next(Path(data, "ct").glob("htc2022_*.png")))
    pixel = scan.spacing * scan.fan[0] / sum(scan.fan) * 512 / size
    geometry = {"detectors": scan.values.shape[-1], "spacing": scan.spacing / pixel}
    A = imaging.Radon((size, size), scan.angles, fan=[distance / pixel for distance in scan.fan], **geometry)
    return Scan(A, scan.values, torch.nn.functional.interpolate(truth[None, None], size, mode="area")[0, 0].round())


def standard_matrix(data: str, percent: int) -> Tensor:
    return torch.as_tensor(read_array(f"{data}/phi_0_{percent}_1089.mat:phi")).float()
