r"""# A solver inside a model

You denoise pictures by sparse coding, and you do not want to guess the penalty's weight or the dictionary. Put `solve`
inside a module, and learn both by gradient descent on the error that you care about. This needs
`pip install scikit-learn`, for its handwritten digits.

## The model

It codes a noisy picture $b$ with a dictionary $D$, and gives back $Dx^*$:

$$x^* = \operatorname{argmin}_x \ \frac{1}{2} \|Dx - b\|_2^2 + \gamma \|x\|_1$$

`solve(...).x` is differentiable in whatever requires a gradient, here $D$ and $\gamma$. We train the logarithm of
$\gamma$ so that it stays positive, and scale the columns of $D$ to a length of 1.
"""

import sys

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits

import torchsfp as sfp

QUICK = "--quick" in sys.argv
torch.manual_seed(0)


class SparseDenoiser(torch.nn.Module):
    def __init__(self, atoms):
        super().__init__()
        self.atoms = torch.nn.Parameter(atoms.clone())
        self.log_weight = torch.nn.Parameter(torch.tensor(0.02, dtype=atoms.dtype).log())

    def forward(self, b):
        D = torch.nn.functional.normalize(self.atoms, dim=0)
        codes = sfp.solve(sfp.Problem(D, b, penalty=sfp.L1(self.log_weight.exp()))).x
        return codes @ D.T


digits = torch.tensor(load_digits().data / 16)[torch.randperm(1797)]  # 8×8 pixels, from 0 to 1
training, test = digits[:-300], digits[-300:]
noisy = test + 0.3 * torch.randn_like(test)

cosines = sfp.imaging.DCT((8, 8))(torch.eye(64).double().reshape(64, 8, 8)).flatten(1)  # an atom in each column
model = SparseDenoiser(cosines)

r"""## Train it

The loop is ordinary PyTorch. We first train the weight alone, and then the dictionary with it.
"""


def train(groups, steps):
    optimizer = torch.optim.Adam(groups)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        clean = training[torch.randint(len(training), (64,))]
        loss = (model(clean + 0.3 * torch.randn_like(clean)) - clean).square().mean()
        model.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()


pictures = {"clean": test, "noisy": noisy, "a guessed weight": model(noisy).detach()}

train([{"params": [model.log_weight], "lr": 0.3}], steps=20 if QUICK else 60)
pictures["a learned weight"] = model(noisy).detach()

groups = [{"params": [model.log_weight], "lr": 0.03}, {"params": [model.atoms], "lr": 0.02}]
train(groups, steps=20 if QUICK else 600)
pictures["and a dictionary"] = model(noisy).detach()

errors = {name: sfp.nmse_db(picture, test) for name, picture in pictures.items() if name != "clean"}
for name, error in errors.items():
    print(f"{name}: {error:.1f} dB")

figure, rows = plt.subplots(len(pictures), figsize=(8, 3.3), gridspec_kw={"left": 0.2, "right": 0.98})
for axes, (name, picture) in zip(rows, pictures.items(), strict=True):
    axes.imshow(torch.cat(list(picture[:10].reshape(10, 8, 8)), 1), cmap="gray_r", vmin=0, vmax=1)
    axes.set(xticks=[], yticks=[])
    axes.set_ylabel(name, rotation=0, ha="right", va="center")
figure.savefig("solver_in_a_model.png")

r"""The figures are the squared error on the held-out digits, relative to the digits themselves, so lower is better.

```text
noisy: -4.1 dB
a guessed weight: -4.4 dB
a learned weight: -6.7 dB
and a dictionary: -9.7 dB
```

![Ten digits, clean, noisy, and after each stage of training](../docs/images/solver_in_a_model.png)

## Where the gradient comes from

`solve` does not record its iterations. On the entries $S$ of $x^*$ that are not zero, the solution satisfies

$$D_S^T (D_S x^*_S - b) + \gamma \, \mathrm{sign}(x^*_S) = 0$$

The backward pass differentiates that equation, which takes one small linear system for each sample. This is called
implicit differentiation, and its memory does not grow with the iterations. An entry that is zero passes no gradient,
so start with a weight that leaves some entries on.

There is no second derivative through `solve`. For one, or for a fixed cost at inference, use an `Unrolled` stack
in its place. [Methods](../docs/methods.md#gradients) has the details.

The digits are those of Alpaydin and Kaynak (1998), as scikit-learn ships them.
"""
