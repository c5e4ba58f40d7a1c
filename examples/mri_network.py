r"""# An MRI network

You want to shorten an MRI scan by measuring only a quarter of its lines, and to train a network that makes up for the
rest. This needs `pip install scikit-image`. It is for research, not for diagnosis.

Each receiver coil $k$ sees the picture $x$ through its own sensitivity map $c_k$. The scanner measures the Fourier
transform of that, which is called k-space, on the lines that a mask $M$ keeps:

$$b_k = M F (c_k x) + \text{noise}$$

## Make the data

No raw scans come with a package, so we simulate four coils. The network trains on crops of photographs, and is
tested on a real picture of a head. With scans of your own, give each item its measured k-space, and get its maps from
`imaging.coil_maps`, as the test below does.
"""

import gzip
import sys

import matplotlib.cbook
import matplotlib.pyplot as plt
import numpy as np
import skimage.color
import skimage.data
import torch
from torch import nn

import torchsfp as sfp
from torchsfp import imaging

QUICK = "--quick" in sys.argv
torch.manual_seed(0)


def scan(x, seed):
    """The k-space `(coils, h, w)` of a square picture, its mask `(h, w)`, and the coils' maps `(coils, h, w)`."""
    line = torch.linspace(-1, 1, len(x))
    distances = (line + 1j * line[:, None] - torch.tensor([1, -1, 1j, -1j])[:, None, None]).abs()
    coils = torch.polar(torch.exp(-(distances**2) / 2), distances)
    coils = coils / coils.norm(dim=0)  # their squares sum to 1, as those of coil_maps do
    mask = imaging.line_mask(x.shape, acceleration=4, centre=0.12, seed=seed)
    A = imaging.Fourier(mask, coils=coils)
    b = A(x)
    return A.unpack(b + 0.01 * torch.randn_like(b)), mask, coils


photographs = [skimage.data.astronaut(), skimage.data.coffee(), skimage.data.chelsea()]
greys = [torch.tensor(skimage.color.rgb2gray(picture)).float() for picture in photographs]
_, crops = imaging.ImageCrops(imaging.DCT((48, 48)), greys).sample(20 if QUICK else 500, seed=0)
offset, across, down = torch.randn(3, len(crops), 1, 1)
ramp = torch.linspace(-0.5, 0.5, 48)
crops = torch.polar(crops, 4 * offset + across * ramp + down * ramp[:, None])  # a smooth phase, as MR pictures have
items = [(*scan(x, seed), x) for seed, x in enumerate(crops)]  # (*inputs, target)

r"""## Build the network and train it

`MriNet` is MoDL (Aggarwal et al., 2019). It alternates your denoiser with a step that pulls the denoised picture $z$
back to the measurements:

$$x^+ = \operatorname{argmin}_x \ \frac{1}{2} \|Ax - b\|_2^2 + \frac{\lambda}{2} \|x - z\|_2^2$$

The denoiser is any module on two channels, the real and the imaginary part. This one learns a correction that starts
at zero. $\lambda$ trains with it.
"""


class Denoiser(nn.Module):
    def __init__(self, width=24):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(2, width, 3, padding=1, bias=False),
            nn.ReLU(),
            nn.Conv2d(width, width, 3, padding=1, bias=False),
            nn.ReLU(),
            nn.Conv2d(width, 2, 3, padding=1, bias=False),
        )
        nn.init.zeros_(self.layers[-1].weight)

    def forward(self, x):
        return x + self.layers(x)


net = imaging.MriNet(Denoiser(), depth=2 if QUICK else 5, weight=0.05, max_iter=6)
untrained = imaging.MriNet(Denoiser(), depth=net.depth, weight=0.05, max_iter=6)
history = sfp.fit(net, items, steps=4 if QUICK else 400, batch_size=2, learning_rate=3e-3)
print(f"validation error: {history[0][1]:.1f} dB at first, and {history[-1][1]:.1f} dB at the end")

r"""```text
validation error: -20.8 dB at first, and -22.7 dB at the end
```

## Test it on a head

The network takes pictures of any size. This time we do not use the true maps, but estimate them from the fully
sampled middle of k-space, as you would for a real scan. For comparison there is $A^H b$, which takes the missing lines
to be zero, and `imaging.reconstruct`, which uses the prior that ships with the library.
"""

with gzip.open(matplotlib.cbook.get_sample_data("s1045.ima.gz", asfileobj=False)) as file:
    head = torch.tensor(np.frombuffer(file.read(), ">u2").astype(np.float32)).reshape(1, 256, 256)
head = nn.functional.avg_pool2d(head / head.max(), 4 if QUICK else 2)[0]

kspace, mask, _ = scan(head, seed=1000)
maps = imaging.coil_maps(kspace)
A = imaging.Fourier(mask, coils=maps)
with torch.no_grad():
    pictures = {
        "zero-filled": A.H(A.pack(kspace)),
        "untrained": untrained(kspace[None], mask, maps)[0],
        "trained": net(kspace[None], mask, maps)[0],
        "reconstruct": imaging.reconstruct(A, A.pack(kspace)),
    }
scores = {name: imaging.psnr(picture.abs(), head).item() for name, picture in pictures.items()}

figure, row = plt.subplots(1, 5, figsize=(9, 2.1), layout="constrained")
for axes, (name, picture) in zip(row, {"true": head, **pictures}.items(), strict=True):
    axes.imshow(picture.abs(), cmap="gray", vmin=0, vmax=1)
    axes.set_title(f"{name}, {scores[name]:.1f} dB" if name in scores else name, fontsize=10)
    axes.set_axis_off()
figure.savefig("mri_network.png")

r"""![The head, and four reconstructions of it](../docs/images/mri_network.png)

The titles give the peak signal-to-noise ratio, so higher is better. The untrained network's denoiser does nothing,
so its gain comes from the coils alone. Under a minute of training adds about 2 dB. The shipped prior is 6 dB better
again: it is a U-Net that trained for 90 minutes. So use `reconstruct` for a picture today, and `MriNet` to train a
larger denoiser on scans of your own.

Keep the random phase in the training data. Estimated maps leave a phase in the picture, and a network that has seen
only real pictures can then do worse than no network at all.

[Imaging](../docs/imaging.md) covers raw files, spirals and spokes, and learning the mask. The head is the MRI slice
that Matplotlib ships, and the photographs are scikit-image's.
"""
