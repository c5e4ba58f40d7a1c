r"""# Convolutional coding and denoising

You want to denoise whole pictures with a sparse model, without cutting them into patches. A convolutional dictionary
writes a picture as a sum of small filters $d_k$, each placed wherever its map $x_k$ is not zero:

$$\min_x \ \frac{1}{2} \| \sum_k d_k * x_k - b \|_2^2 + \gamma \sum_k \|x_k\|_1$$

Here you learn the filters, denoise by solving that problem, and then train a network that does the same job in a few
layers. This needs `pip install scikit-image`.

## Learn the filters

A picture's local mean is not sparse, so take it out first and code only the detail.
"""

import sys

import matplotlib.pyplot as plt
import skimage.color
import skimage.data
import torch

import torchsfp as sfp
from torchsfp import imaging

QUICK = "--quick" in sys.argv
torch.manual_seed(0)


def grey(picture):
    """As `(1, 1, height, width)` at half the size, from 0 to 1."""
    picture = skimage.color.rgb2gray(picture) if picture.ndim == 3 else picture / 255
    return torch.nn.functional.avg_pool2d(torch.tensor(picture).float()[None, None], 2)


def smooth(pictures):
    return imaging.Blur(torch.ones(9, 9) / 81, pictures.shape[-2:])(pictures)


photographs = [skimage.data.astronaut(), skimage.data.coffee(), skimage.data.chelsea(), skimage.data.coins()]
training = torch.cat([grey(picture)[..., :144, :192] for picture in photographs])

atoms, steps = (8, 10) if QUICK else (32, 200)
filters = sfp.learn_filters(training - smooth(training), atoms, size=8, weight=0.1, steps=steps).filters

figure, grid = plt.subplots(2, atoms // 2, figsize=(8, 1.1), layout="constrained")
for axes, atom in zip(grid.flat, filters, strict=True):
    axes.imshow(atom[0], cmap="gray")
    axes.set_axis_off()
figure.savefig("convolutional_filters.png")

r"""![The learned filters](../docs/images/convolutional_filters.png)

## Denoise by solving

`ConvDictionary` makes the filters into an operator for pictures of one size, and `solve` takes it as it would a
matrix. The filters explain edges with few coefficients and noise only with many, so the penalty drops the noise.
For pictures, `tol=1e-2` is enough. The test picture was not among those that trained the filters.
"""

side, sigma = 48 if QUICK else 128, 0.1
clean = grey(skimage.data.camera())[..., 24 : 24 + side, 64 : 64 + side]
noisy = clean + sigma * torch.randn_like(clean)

D, mean = sfp.ConvDictionary(filters, (side, side)), smooth(noisy)
codes = sfp.solve(sfp.Problem(D, noisy - mean, penalty=sfp.L1(2 * sigma)), tol=1e-2).x
print(f"the codes have shape {tuple(codes.shape)}, and {(codes != 0).float().mean():.1%} of them are not zero")
pictures = {"noisy": noisy, "solve": D(codes) + mean}

r"""```text
the codes have shape (1, 32, 128, 128), and 0.6% of them are not zero
```

## Denoise with a network

`ConvLISTA` (Janjušević et al., 2022) unrolls a few steps of ISTA on this problem. Each layer learns its own filters,
and thresholds that grow with the noise level. It trains on small crops, and then takes pictures of any size.
"""

net = sfp.nets.ConvLISTA(channels=1, atoms=48, kernel_size=6, stride=2, depth=6)
crops = training.unfold(2, 32, 8).unfold(3, 32, 8).reshape(-1, 1, 32, 32)

steps = 10 if QUICK else 600
optimizer = torch.optim.Adam(net.parameters(), 3e-3)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
for _ in range(steps):
    x, levels = crops[torch.randint(len(crops), (8,))], 0.05 + 0.1 * torch.rand(8)
    y = x + levels[:, None, None, None] * torch.randn_like(x)
    loss = (net(y, levels) - x).square().mean().log()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    schedule.step()

pictures["ConvLISTA"] = net(noisy, sigma).detach()
scores = {name: imaging.psnr(picture, clean).item() for name, picture in pictures.items()}

figure, row = plt.subplots(1, 4, figsize=(8, 2.3), layout="constrained")
for axes, (name, picture) in zip(row, {"clean": clean, **pictures}.items(), strict=True):
    axes.imshow(picture[0, 0], cmap="gray", vmin=0, vmax=1)
    axes.set_title(f"{name}, {scores[name]:.1f} dB" if name in scores else name, fontsize=10)
    axes.set_axis_off()
figure.savefig("convolutional_coding.png")

r"""![The clean picture, the noisy one, and each method's result](../docs/images/convolutional_coding.png)

The titles give the peak signal-to-noise ratio, so higher is better. The network is about 1 dB ahead here. It was
trained on the error of the denoised picture, while the filters were trained only to give sparse codes. Neither was
tuned or trained for long.

[Convolutions and equilibria](../docs/convolution.md) covers strides, missing pixels, and signals of one or three
dimensions. The photographs are those that scikit-image ships, and its documentation credits each.
"""
