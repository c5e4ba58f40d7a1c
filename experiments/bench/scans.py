"""Imaging's time and memory beside BART, SigPy and ASTRA, on the same threads."""

import os
import subprocess
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchsfp as sfp
from torchsfp import imaging
from torchsfp.cli.report import print_table
from torchsfp.imaging.ct_files import read_ct
from torchsfp.io.arrays import read_array
from torchsfp.io.writing import write_csv

from .. import scan_data
from ..common import peak_memory, progress, timed
from .workloads import best_time

LADDER = [round(10 * 2 ** (step / 2)) for step in range(15)]


class Bart:
    """Runs a BART tool on arrays, through files."""

    def __init__(self, folder: str) -> None:
        self.folder, self.memory = Path(folder), 0

    def __call__(self, command: str, *arrays: np.ndarray) -> np.ndarray:
        """Each array is (coils, height, width)."""
        for place, array in enumerate(arrays):
            stored = array.transpose(1, 2, 0)[None].astype(np.complex64)
            (self.folder / f"{place}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, stored.shape))}\n")
            stored.T.tofile(self.folder / f"{place}.cfl")
        # GNU time reports the tool's own peak. A child of this process would inherit ours.
        words = ["time", "-f", "%M", "bart", *command.split(), *map(str, range(len(arrays))), "out"]
        report = subprocess.run(words, cwd=self.folder, capture_output=True, text=True, check=True).stderr
        self.memory = 1024 * int(report.split()[-1])
        return np.squeeze(read_array(self.folder / "out.cfl"))


def cell(run: Callable[[], Any] | None, bart: Bart | None = None) -> str:
    if run is None:
        return "not reached"
    seconds, memory = best_time(run), peak_memory(run)
    return f"{seconds:.2f} s, {(memory if bart is None else bart.memory) / 1e6:.0f} MB"


def quickest(run: Callable[..., Any], good: Callable[[Any], bool], settings: Iterable) -> Callable[[], Any] | None:
    """The call `run(iterations, setting)` that is good in the least time."""
    best, limit = None, 10.0
    for setting in settings:
        for iterations in LADDER:
            x, seconds = timed(run, iterations, setting)
            if seconds > limit:
                break
            if good(x):
                best, limit = (iterations, setting), seconds
                break
    return None if best is None else lambda: run(*best)


def mri(data: str, bart: Bart, weights: list[float]) -> list[list[str]]:
    import sigpy.mri

    kspace = np.load(f"{data}/mri/cartesian_ksp.npy").astype(np.complex64)
    maps = imaging.coil_maps(kspace)
    A = imaging.Fourier((kspace != 0).any(0), coils=maps)
    kspace = kspace / float(A.adjoint(A.pack(kspace)).abs().max())
    b, maps = A.pack(kspace), maps.numpy()
    espirit = cell(lambda: sigpy.mri.app.EspiritCalib(kspace, show_pbar=False).run())
    rows = [
        ["coil maps", cell(lambda: imaging.coil_maps(kspace)), cell(lambda: bart("ecalib -m1", kspace), bart), espirit]
    ]

    def pics(weight: float, iterations: int, rho: float) -> Tensor:
        x = torch.as_tensor(bart(f"pics -w 1 -R T:6:0:{weight} -u {rho} -i {iterations}", kspace, maps))
        return x * (A(x).conj() * b).sum().sgn()  # BART centres its transform with another sign

    def barts_objective(weight: float, x: Tensor) -> Tensor:
        """Its differences run backwards and wrap around."""
        return (A(x) - b).norm() ** 2 / 2 + weight * (x - x.roll(1, 0)).abs().hypot((x - x.roll(1, 1)).abs()).sum()

    def variation(weight: float, alpha: float | None) -> list[str]:
        """Each is timed until its own objective is within 1% of the least. BART's is isotropic, and SigPy's is not."""
        problem = sfp.Problem(A, b, penalty=imaging.TotalVariation(weight, A.input_shape, alpha=alpha))
        goal = 1.01 * sfp.solve(problem).objective

        def good(x: Any) -> bool:
            return bool(problem.objective(torch.as_tensor(x).to(b.dtype).flatten()) <= goal)

        def recon(count: int, _: None) -> np.ndarray:
            return sigpy.mri.app.TotalVariationRecon(kspace, maps, weight, max_iter=count, show_pbar=False).run()

        ours = cell(quickest(lambda count, _: sfp.solve(problem, tol=0, max_iter=count).x, good, [None]))
        if alpha is not None:
            return [f"anisotropic variation at {weight:g}, to 1%", ours, "", cell(quickest(recon, good, [None]))]
        its_goal = 1.01 * barts_objective(weight, pics(weight, 300, 30 * weight))
        rhos = [factor * weight for factor in (30, 10, 100)]
        theirs = quickest(partial(pics, weight), lambda x: bool(barts_objective(weight, x) <= its_goal), rhos)
        return [f"total variation at {weight:g}, to 1%", ours, cell(theirs, bart), ""]

    cases = [*((weight, None) for weight in weights), (weights[0], 0.0)]
    rows += [variation(*case) for case in progress(cases, "total variation")]
    for weight in weights:
        problem = sfp.Problem(A, b, penalty=imaging.TotalVariation(weight, A.input_shape))
        barts = cell(partial(bart, f"pics -w 1 -R T:6:0:{weight}", kspace, maps), bart)
        excess = barts_objective(weight, pics(weight, 100, 0.5)) / barts_objective(
            weight, pics(weight, 300, 30 * weight)
        )
        label = f"total variation at {weight:g}, defaults (BART ends {excess - 1:.1%} high)"
        rows.append([label, cell(partial(sfp.solve, problem)), barts, ""])
    rows.append(["reconstruct, the brain", cell(lambda: imaging.reconstruct(A, b)), "", ""])
    return [[*row, ""] for row in rows]


def ct(data: str) -> list[list[str]]:
    import astra

    def projector(size: int, A: imaging.Radon) -> Any:
        geometry = astra.create_proj_geom("parallel", 1.0, A.detectors, np.deg2rad(A.degrees))
        return astra.OpTomo(astra.create_projector("linear", geometry, astra.create_vol_geom(size, size)))

    A, picture = imaging.Radon((512, 512), 180), imaging.data.read_image(f"{data}/ct/693_UNCR.dcm")
    W, scan = projector(512, A), read_ct(f"{data}/ct/tooth.h5")
    values, angles = scan.values, scan.angles
    tooth = imaging.Radon((640, 640), angles, detectors=640)
    V, sinogram = projector(640, tooth), values[0].contiguous()
    runs = {
        "projection and adjoint, 512², 180 views": (lambda: A.adjoint(A(picture)), lambda: W.BP(W.FP(picture.numpy()))),
        "filtered back-projection of the tooth": (
            lambda: tooth.filtered_back_projection(sinogram),
            lambda: V.reconstruct("FBP", sinogram.numpy()),
        ),
    }
    rows = [[name, cell(ours), "", "", cell(theirs)] for name, (ours, theirs) in progress(runs.items(), "CT")]
    aligned = imaging.Radon((640, 640), angles, detectors=640, centre=imaging.find_centre(sinogram, angles))
    return [*rows, ["reconstruct, the tooth at 640²", cell(lambda: imaging.reconstruct(aligned, sinogram)), "", "", ""]]


def benchmark(*, data: str, weights: list[float], output: str) -> None:
    """Each time is the best of several, and each memory is the call's own peak. BART must be on the PATH.

    Args:
        weights: of total variation on the brain, scaled so that Aᴴb peaks at 1.
    """
    os.environ["OMP_NUM_THREADS"] = str(torch.get_num_threads())
    with TemporaryDirectory() as folder:
        rows = mri(data, Bart(folder), weights) + ct(data)
    header = ["", "torchsfp", "BART", "SigPy", "ASTRA"]
    print_table(header, rows)
    write_csv(output, [header, *rows])


def weight_range(*, data: str, factors: list[float], output: str) -> None:
    """The iterations that `solve` takes for total variation, at multiples of a weight that suits each scan."""
    picture = next(iter(imaging.read_images(f"{data}/set68").values()))[:264, :264]
    blocks = imaging.BlockSensing(picture.shape, matrix=scan_data.standard_matrix(data, 25))
    brain = scan_data.brain(data)
    cases = {
        "brain": (brain, 2e-3 * float(brain.A.adjoint(brain.b).abs().max())),
        "tooth": (scan_data.tooth(data), 0.1),
        "block sensing": (scan_data.Scan(blocks, blocks(picture)), 1e-3),
    }
    rows = []
    for name, (scan, weight) in progress(cases.items(), "scans"):
        rows.append([name])
        for factor in factors:
            penalty = imaging.TotalVariation(factor * weight, scan.A.input_shape)
            solution, seconds = timed(sfp.solve, sfp.Problem(scan.A, scan.b, penalty=penalty))
            rows[-1].append(f"{int(solution.iterations)} in {seconds:.0f} s{'' if solution.converged else ', not met'}")
    header = ["iterations", *(f"{factor:g}×" for factor in factors)]
    print_table(header, rows)
    write_csv(output, [header, *rows])
