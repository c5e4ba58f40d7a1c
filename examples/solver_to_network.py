r"""# From a solver to a trained network, and on to ONNX

You must find sparse codes for a stream of image patches, in a fixed small number of steps, in a program that has no
PyTorch. So you unroll a solver into a network, train it in your own loop, and export it. This needs
`pip install scikit-image onnx onnxscript onnxruntime`.

## The problem, and its exact answer

The code $x$ of an 8×8 patch $b$ is the solution of a lasso, in which the columns of $D$ are a dictionary of patches:

$$\min_x \ \frac{1}{2} \|Dx - b\|_2^2 + 0.1 \|x\|_1$$

The dictionary and the training patches come from one photograph, and the test patches from another.
"""

import sys

import matplotlib.pyplot as plt
import onnxruntime
import skimage.data
import torch

import torchsfp as sfp

QUICK = "--quick" in sys.argv
torch.manual_seed(0)


def patches(picture):
    """All that are not flat, shuffled, with a mean of 0 and a length of 1."""
    rows = (torch.tensor(picture) / 255).unfold(0, 8, 4).unfold(1, 8, 4).reshape(-1, 64)
    rows = rows[rows.std(-1) > 0.02]
    return torch.nn.functional.normalize(rows - rows.mean(-1, keepdim=True))[torch.randperm(len(rows))]


camera, test = patches(skimage.data.camera()), patches(skimage.data.coins())[:500]
D, training = camera[:128].T, camera[128:]

problem = sfp.Problem(D, test, penalty=sfp.L1(0.1))
optimum = sfp.solve(problem).objective.mean()

r"""## Stop the solver early

One step of ISTA moves down the gradient, and then shrinks each entry towards zero with the soft threshold $S$:

$$x^+ = S_{\theta}\left(x - s D^T (Dx - b)\right)$$

In this library that step is a module, and so is FISTA's, which adds momentum. `Unrolled` stacks a fixed number of
them. We measure how far each layer's objective is above the optimum.
"""

depth = 2 if QUICK else 8


@torch.no_grad()
def excess(codes):
    """The mean objective of each layer's codes, as a share above the optimum."""
    return problem.objective(codes).mean(-1) / optimum - 1


curves = {
    "ISTA": excess(sfp.Unrolled(sfp.ISTA(), 10 * depth)(problem, all_layers=True)),
    "FISTA": excess(sfp.Unrolled(sfp.FISTA(), 10 * depth)(problem, all_layers=True)),
}

r"""## Train it

LISTA (Gregor and LeCun, 2010) is the same stack, but each layer learns its own matrices and threshold. The loss is
the lasso's objective itself, so training needs no true codes. Each scalar is the logarithm of a factor on a step or
a threshold, so the scalars take a larger learning rate than the matrices do.
"""

net = sfp.nets.LISTA(D, depth, weight=0.1)
net.prepare_for("objective")  # start as ISTA; call it before you make the optimiser

steps = 30 if QUICK else 1500
scalars = [parameter for parameter in net.parameters() if not parameter.ndim]
matrices = [parameter for parameter in net.parameters() if parameter.ndim]
optimizer = torch.optim.Adam([{"params": scalars, "lr": 3e-2}, {"params": matrices, "lr": 1e-3}])
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
for _ in range(steps):
    b = training[torch.randint(len(training), (64,))]
    loss = net.objective(b, net(b)).mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    schedule.step()

curves["trained LISTA"] = excess(net(test, all_layers=True))
figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
for name, curve in curves.items():
    print(f"{name}: {curve[depth - 1]:.1%} above the optimum after {depth} layers")
    axes.loglog(range(1, len(curve) + 1), curve, ".-", label=name)
axes.set(xlabel="layers", ylabel="share above the optimum")
axes.legend()
figure.savefig("solver_to_network.png")

r"""```text
ISTA: 14.6% above the optimum after 8 layers
FISTA: 9.4% above the optimum after 8 layers
trained LISTA: 0.5% above the optimum after 8 layers
```

![The objective after each layer, for ISTA, FISTA and the trained network](../docs/images/solver_to_network.png)

The eight trained layers get about as near as 30 steps of FISTA, and nearer than 80 of ISTA. FISTA goes on
improving after that, and the network has no more layers to run.

Only the last layer is in the loss, so the layers before it need not improve steadily. Unlike the solver, the network
has no guarantee. `net.solve(b)` finishes from its estimate if you need the exact answer.

## Export it

`freeze` gives a plain module with every constant folded in. Export it with an example of at least two signals,
since torch takes a size of one to be fixed.
"""

free_batch = ({0: torch.export.Dim.DYNAMIC},)
torch.onnx.export(net.freeze(), (test[:4],), "coder.onnx", input_names=["b"], dynamic_shapes=free_batch, verbose=False)

session = onnxruntime.InferenceSession("coder.onnx")
codes = torch.from_numpy(session.run(None, {"b": test.numpy()})[0])
difference = (codes - net(test).detach()).abs().max()
print(f"ONNX Runtime agrees to within 1e-4: {difference < 1e-4}")

r"""```text
ONNX Runtime agrees to within 1e-4: True
```

`sfp.fit(net, training)` would do the training in one call. [Learned networks](../docs/learning.md) says which network
to pick, and [In your own model](../docs/deploying.md) what else can be exported. The photographs are those that
scikit-image ships, and its documentation credits each.
"""
