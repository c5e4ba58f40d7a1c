r"""# A CT scan from its file

A CT scanner has left you a file of raw counts, and you want the picture. You do not know exactly where its axis of
rotation was. This needs the extras `scans` and `imaging`. It is for research, not for diagnosis.

## Make a scan to work on

Skip this step if you have a file. No raw scan comes with a package, so we simulate one from the slice of a spine that
pydicom ships. A ray that starts with $I_0$ photons and crosses the attenuation $\mu$ arrives, on average, with

$$I = I_0 \exp\left(-\int \mu \, dl\right)$$

We take 60 views over half a turn. The integrals are scikit-image's, so the data do not come from the model that will
invert them. The detector has 12 more cells on one side than on the other, which puts the axis off its middle.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pydicom.data
import skimage.transform
import tifffile
import torch

import torchsfp as sfp
from torchsfp import imaging
from torchsfp.cli import main

QUICK = "--quick" in sys.argv
side, views = (43, 30) if QUICK else (127, 60)

dicom = pydicom.dcmread(pydicom.data.get_testdata_file("CT_small.dcm", download=False))
hounsfield = skimage.transform.resize(dicom.pixel_array + float(dicom.RescaleIntercept), (side, side))
y, x = np.mgrid[:side, :side] - side // 2
truth = 2.5 / side * (1 + hounsfield / 1000).clip(0) * (np.hypot(x, y) < side // 2 - 1)  # μ for each pixel

angles = np.arange(views) * 180 / views
integrals = np.pad(skimage.transform.radon(truth, angles).T, ((0, 0), (18, 6)))
photons, random = 50_000, np.random.default_rng(0)
tifffile.imwrite("counts.tif", random.poisson(photons * np.exp(-integrals)).astype(np.uint16))
tifffile.imwrite("flat.tif", random.poisson(photons, (10, integrals.shape[1])).astype(np.uint16))  # with no object

r"""## Run the command

In a shell, that is `torchsfp reconstruct ct counts.tif --flat flat.tif --size 127 -o slice.tif`. `main` runs the
same command from Python.
"""

exit_code = main(["reconstruct", "ct", "counts.tif", "--flat", "flat.tif", "--size", str(side), "-o", "slice.tif"])

r"""```text
the views are along axis 0 of (60, 151): it varies least in its sums (--view_axis)
with no dark field, a detector is taken to read 0 without the beam (--dark)
offsets of single detectors are taken out, against rings (--raw)
the views turn evenly and anticlockwise through 180°, as they show; the last is a step short of that (--span, --angles)
the beam is parallel (--fan)
the axis is at detector 81.03: as the views show (--centre)
60 views over 177°, centre 81.03, in 1.6 s on cpu
the image has shape (127, 127): saved slice.tif and slice.png
the residual is 0.9 times the noise and 0.7% of the signal
```

Read what it prints. It names each thing that it worked out from the data, with the option that overrides it. The
last line compares the picture's own projections with the measurements. A residual near the noise is what you want.
One far above it gives a warning and the exit code 3, and usually means that the geometry is wrong.

## Do the same from tensors

Take the steps yourself when you want another penalty, or gradients. First turn the counts into line integrals, which
are linear in $\mu$. Then find the axis, and build the operator.
"""

counts, flat = (torch.tensor(tifffile.imread(name).astype(np.float32)) for name in ("counts.tif", "flat.tif"))
b = imaging.line_integrals(counts, flat)
centre = imaging.find_centre(b, angles)
print(f"the axis is at detector {centre:.1f}, and was put at {18 + side // 2}")

A = imaging.Radon((side, side), angles, detectors=b.shape[1], centre=centre)
smooth = sfp.Problem(A, b, sfp.NonNegative(), penalty=imaging.TotalVariation(0.05, (side, side)))
off_axis = imaging.Radon((side, side), angles, detectors=b.shape[1])  # takes the axis to be in the middle
pictures = {
    "FBP, wrong axis": off_axis.filtered_back_projection(b),
    "FBP": A.filtered_back_projection(b),
    "total variation": sfp.solve(smooth, tol=1e-2 if QUICK else 1e-3).x,
    "the command": torch.tensor(tifffile.imread("slice.tif")).squeeze(),
}
wrong = imaging.misfit(off_axis, b, pictures["FBP, wrong axis"])
print(f"with the wrong axis, {wrong}")

scores = {name: imaging.psnr(picture, truth, peak=truth.max()).item() for name, picture in pictures.items()}
figure, row = plt.subplots(1, 5, figsize=(9, 2.2), layout="constrained")
for axes, (name, picture) in zip(row, {"true": truth, **pictures}.items(), strict=True):
    axes.imshow(picture, cmap="gray", vmin=0.3 * truth.max(), vmax=0.8 * truth.max())
    axes.set_title(f"{name}\n{scores[name]:.1f} dB" if name in scores else name, fontsize=10)
    axes.set_axis_off()
figure.savefig("ct_scan.png")

r"""```text
the axis is at detector 81.0, and was put at 81
with the wrong axis, the residual is 10.2 times the noise and 7.5% of the signal
```

![The true slice, and four reconstructions of it](../docs/images/ct_scan.png)

The titles give the peak signal-to-noise ratio, so higher is better. FBP is filtered back-projection, the classical
inverse. With the wrong axis it smears the bone, and `misfit` shows the error without knowing the truth. With the right
axis it is sharp but noisy. Total variation takes out the noise, at a weight that you must choose.

The command needs no weight, and is 2 dB behind here. It corrects for uneven detectors, which real scanners have and
this simulation does not, and that takes a little of the object with it. With `--raw` it reaches 36.0 dB.

[Imaging](../docs/imaging.md) lists the file formats, fan beams, and results on real scans. The slice is pydicom's
`CT_small.dcm`, which was made from one of the DICOM committee's test images.
"""
