"""`torchsfp demo`."""

import time
from collections.abc import Callable

import torch
from torch import Tensor

from .. import training
from ..imaging import DCT, BlockSensing, ImageCrops, psnr
from ..imaging.data import sample_images
from ..io.outputs import check_output
from ..io.writing import FIGURE_SUFFIXES, figure_file
from ..layers import IHT
from ..nets import LISTACP
from ..penalties import L1, L1MinusL2
from ..problem import Problem
from ..solving import solve
from .inputs import as_device
from .report import DONE, print_table, say

_BLOCK = 16


def demo(*, output: str = "demo.png", ratio: float = 0.4, steps: int = 400, device: str = "auto") -> int:
    """Measure an MRI slice at random, block by block, and recover it with three solvers and a network.

    Args:
        output: the picture.
        ratio: measurements for each pixel.
        steps: of training, on blocks of another image.
        device: such as cpu or cuda. By default the accelerator, if there is one.
    """
    check_output(output, suffixes=FIGURE_SUFFIXES)
    images, block = sample_images(), (_BLOCK, _BLOCK)
    image, sensing, dct = images["mri"], BlockSensing(images["mri"].shape, ratio, block=_BLOCK), DCT(block)
    b = sensing(image)
    atoms = dct.rmatvec(torch.eye(_BLOCK**2))  # each block is sparse in these cosines
    A = sensing.matrix.float() @ atoms.T
    target = as_device(device)
    say(f"Measuring a 256×256 MRI slice: {b[..., 0].numel()} blocks of {_BLOCK**2} pixels, {len(A)} numbers from each.")

    say(f"Training a network on blocks of a photograph, on {target}...")
    _, crops = ImageCrops(dct, [images["portrait"]]).sample(20_000, 0)
    coefficients = crops.flatten(1) @ atoms.T
    net, start = LISTACP(A, depth=4, weight=0.01, selection=None).to(target), time.perf_counter()
    training.fit(
        net,
        torch.utils.data.TensorDataset(coefficients @ A.T, coefficients),
        steps=steps,
        weight_rate=3e-3,
        progress=False,
    )
    say(f"Trained in {time.perf_counter() - start:.0f} s. The solvers' kernels compile on their first run only.")

    A, b = A.to(target), b.to(target)
    methods: dict[str, Callable[[], Tensor]] = {
        "L1": lambda: solve(Problem(A, b, penalty=L1(1e-3))).x,
        "L1-L2": lambda: solve(Problem(A, b, penalty=L1MinusL2(1e-3))).x,
        "IHT": lambda: solve(Problem(A, b), IHT(len(A) // 6), tol=0, max_iter=300).x,
        "unrolled net": lambda: net(b).detach(),
    }
    pictures, rows = {"original": image}, []
    for name, recover in methods.items():
        recover()
        start = time.perf_counter()
        x = recover().cpu()
        seconds = time.perf_counter() - start
        picture = (x @ atoms).unflatten(-1, block).transpose(1, 2).reshape(image.shape).clamp(0, 1)
        pictures[f"{name}, {psnr(picture, image):.1f} dB"] = picture
        rows.append((name, f"{psnr(picture, image):.1f}", f"{1e3 * seconds:.0f}"))
    print_table(["method", "PSNR, dB", "time, ms"], rows)
    with figure_file(output, (12, 2.8)) as figure:
        for axes, (title, picture) in zip(figure.subplots(1, len(pictures)), pictures.items(), strict=True):
            axes.imshow(picture, cmap="gray", vmin=0, vmax=1)
            axes.set_title(title)
            axes.set_axis_off()
    say(f"saved {output}")
    return DONE
