"""Images for training and testing."""

import gzip
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..errors import require
from ..io.outputs import FilePath
from ..operators.convert import OperatorLike
from ..tensors import ArrayLike, as_tensor
from ..training.signals import Signals

_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".dcm")
_AIR = -1000  # in Hounsfield units


def read_image(path: FilePath) -> Tensor:
    """A picture in grey, `(height, width)`, from 0 to 1."""
    if Path(path).suffix.lower() == ".dcm":
        return _read_dicom(path)
    from PIL import Image, ImageOps

    try:
        with Image.open(path) as picture:
            upright = ImageOps.exif_transpose(picture)
            deep = upright.mode.startswith(("I", "F"))  # converting these to 8 bits would clip them
            grey = np.asarray(upright if deep else upright.convert("L"), dtype=np.float32)
    except OSError as error:
        raise ValueError(f"{path} cannot be read as an image: {error}") from None
    return torch.from_numpy(grey / (max(float(grey.max()), 1e-30) if deep else 255))


def _read_dicom(path: FilePath) -> Tensor:
    """From its least value to its greatest. CT starts at air, since scanners pad their corners far below that."""
    pydicom = require("pydicom", "A DICOM file")
    try:
        file = pydicom.dcmread(path)
        values = file.pixel_array * float(file.get("RescaleSlope", 1)) + float(file.get("RescaleIntercept", 0))
    except (pydicom.errors.InvalidDicomError, AttributeError, RuntimeError, ValueError, EOFError) as error:
        raise ValueError(f"{path} cannot be read as a DICOM image: {error}") from None
    values = values.mean(-1) if file.get("SamplesPerPixel", 1) == 3 else values
    if values.ndim != 2:
        raise ValueError(f"{path} holds {len(values)} frames, but must hold one picture")
    values = np.maximum(values, _AIR) if file.get("Modality") == "CT" else values
    values = -values if file.get("PhotometricInterpretation") == "MONOCHROME1" else values
    return torch.from_numpy((values - values.min()) / (np.ptp(values) or 1)).float()


def read_images(folder: FilePath) -> dict[str, Tensor]:
    """Reads every picture in a folder, in grey from 0 to 1.

    It takes PNG, JPEG, TIFF, BMP and DICOM files, the last with the extra `scans`. An 8-bit picture is divided by 255,
    and a deeper one by its maximum. A DICOM image is scaled from its least value, or from air for CT, to its greatest.

    Args:
        folder: its subfolders and hidden files are not read.

    Returns:
        A dict from each file's name to a float32 tensor `(height, width)`, in the order of the names.

    Example:
        >>> from PIL import Image
        >>> Image.new("L", (3, 2), 255).save("white.png")
        >>> imaging.read_images(".")["white.png"].tolist()
        [[1.0, 1.0, 1.0], [1.0, 1.0, 1.0]]
    """
    paths = sorted(path for path in Path(folder).glob("[!.]*") if path.suffix.lower() in _SUFFIXES)
    if not paths:
        raise ValueError(f"{folder} holds no pictures ({', '.join(_SUFFIXES)})")
    return {path.name: read_image(path) for path in paths}


class ImageCrops(Signals):
    """An endless source of training pairs for `fit`, made by measuring random crops of your pictures.

        b = A(crop) + noise

    Each crop comes from a picture that is zoomed, flipped and transposed at random. `sample(count, seed)` draws pairs
    (b, x), as for `SparseSignals`.

    Args:
        A: an operator on images. Its `input_shape` is the shape of a crop.
        images: grey pictures, each `(height, width)` and on both sides at least as long as a crop's longer side.
        snr_db: the noise has the standard deviation std(Ax)·10^(−snr_db/20). None means no noise.

    Example:
        >>> crops = imaging.ImageCrops(imaging.BlockSensing((8, 8), block=8), [torch.rand(20, 30)])
        >>> b, x = crops.sample(3, seed=0)
        >>> b.shape, x.shape
        (torch.Size([3, 1, 1, 16]), torch.Size([3, 8, 8]))
    """

    def __init__(self, A: OperatorLike, images: Sequence[ArrayLike], *, snr_db: float | None = None) -> None:
        super().__init__(A, snr_db=snr_db)
        side = max(self.A.input_shape[-2:])
        self.images = []
        for image in images:
            image = as_tensor(image, "images").cpu()
            if image.ndim != 2 or min(image.shape) < side:
                raise ValueError(f"each image must be 2-D and at least {side} pixels a side, got {tuple(image.shape)}")
            sizes = [[round(zoom * size) for size in image.shape] for zoom in (0.7, 0.5, 0.35, 0.25)]
            self.images.append([image, *(resize(image, size) for size in sizes if min(size) >= side)])
        if not self.images:
            raise ValueError("images is empty")

    def draw(self, count: int, dtype: torch.dtype, generator: torch.Generator) -> Tensor:
        def pick(options: int) -> int:
            return int(torch.randint(options, (), generator=generator))

        *channels, height, width = self.A.input_shape
        crops = []
        for _ in range(count * math.prod(channels)):
            zooms = self.images[pick(len(self.images))]
            image = zooms[pick(len(zooms))]
            image = image.T if pick(2) else image
            top, left = pick(image.shape[0] - height + 1), pick(image.shape[1] - width + 1)
            crops.append(image[top : top + height, left : left + width].flip([axis for axis in (0, 1) if pick(2)]))
        return torch.stack(crops).reshape(count, *self.A.input_shape).to(dtype)


def resize(image: Tensor, size: Sequence[int]) -> Tensor:
    return torch.nn.functional.interpolate(image[None, None], tuple(size), mode="bicubic", antialias=True)[0, 0].clamp(
        image.min(), image.max()
    )


def psnr(estimate: Tensor, image: Tensor, *, peak: float = 1.0) -> Tensor:
    """The peak signal-to-noise ratio of pictures in decibels, where higher is better.

        10·log₁₀(peak²/mean|estimate − image|²)

    Args:
        estimate: `(..., height, width)`, real or complex.
        image: the truth, which broadcasts against `estimate`.
        peak: the brightest value that a pixel can have. 8-bit images need 255.

    Returns:
        One value for each picture, `(...)`.

    Example:
        >>> round(float(imaging.psnr(torch.full((4, 4), 0.1), torch.zeros(4, 4))), 2)
        20.0
    """
    estimate, image = as_tensor(estimate, "estimate"), as_tensor(image, "image")
    return 10 * torch.log10(peak**2 / (estimate - image).abs().square().mean((-2, -1)))


def sample_images() -> dict[str, Tensor]:
    """The MRI slice and the portrait that Matplotlib ships, in grey from 0 to 1."""
    from matplotlib.cbook import get_sample_data

    with gzip.open(get_sample_data("s1045.ima.gz", asfileobj=False)) as file:
        head = torch.from_numpy(np.frombuffer(file.read(), ">u2").reshape(256, 256).astype(np.float32))
    return {"mri": head / head.max(), "portrait": read_image(get_sample_data("grace_hopper.jpg", asfileobj=False))}
