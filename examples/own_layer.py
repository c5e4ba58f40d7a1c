r"""# A layer of your own

You have an iteration in mind that the library lacks. Write it once, and you can both run it to convergence and train
it as a network. This needs `pip install scikit-learn`, for its handwritten digits.

The iteration here is the proximal heavy-ball method. It is a gradient step on $f(x) = \frac{1}{2}\|Ax - b\|_2^2$,
plus a share $\beta$ of the last move, followed by the proximal operator of the penalty $g$:

$$x^+ = \mathrm{prox}_{sg}\left(x - s \nabla f(x) + \beta (x - x^-)\right)$$

## Write it

A layer has two methods. `start` makes the first state, and `forward` maps a state to the next. The state is a named
tuple with a field `x`, and holds all that the layer remembers. Inside a layer, `x` is always `(batch, n)`.
"""

import sys
from typing import NamedTuple

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits

import torchsfp as sfp

QUICK = "--quick" in sys.argv
torch.manual_seed(0)


class State(NamedTuple):
    x: torch.Tensor
    previous: torch.Tensor
    memory: torch.Tensor | None  # a prox without a closed form goes on from here
    step: torch.Tensor
    k: torch.Tensor  # counts the iterations, for schedules


class HeavyBall(sfp.Layer):
    learnable = ("step", "momentum")

    def __init__(self, *, step=None, momentum=None):
        super().__init__(step=step, momentum=momentum)

    def start(self, problem, x):
        return State(x, x, problem.new_memory(x), 1 / problem.lipschitz(x), x.new_zeros(()))

    def forward(self, state, problem):
        x, k = state.x, state.k
        step = self.value("step", state.step, k)
        momentum = self.value("momentum", 0.4, k)
        v = x - step[..., None] * problem.gradient(x) + momentum * (x - state.previous)
        following, memory = problem.prox(v, step, state.memory)
        return State(following, x, memory, state.step, k + 1)


r"""`self.value(name, default, k)` gives a parameter: the user's setting or else the default, with the learned
correction if there is one. The default step is $1/L$, where $L = \|A\|^2$ is the Lipschitz constant of the gradient.
The layer has no loop and no stopping test, and it never names a penalty, so it works with any.

## Run it as a solver

The test problem writes each digit as a sparse, non-negative mix of 100 other digits. `solve` repeats the layer until
each sample passes the library's own test of optimality. To check a new layer, compare it with the default method.
"""

digits = torch.tensor(load_digits().data)[torch.randperm(1797)]
digits = torch.nn.functional.normalize(digits - digits.mean(0))
A, training, test = digits[:100].T, digits[100:-200], digits[-200:]
terms = {"penalty": sfp.L1(0.1), "C": sfp.NonNegative()}
problem = sfp.Problem(A, test[:20] if QUICK else test, **terms)

exact = sfp.solve(problem)
solutions = {momentum: sfp.solve(problem, HeavyBall(momentum=momentum)) for momentum in (0.0, 0.4, 0.8)}
for momentum, solution in solutions.items():
    agrees = torch.allclose(solution.x, exact.x, atol=1e-3)
    print(f"momentum {momentum}: {solution.iterations.median()} iterations in the median; agrees: {agrees}")

r"""```text
momentum 0.0: 1312 iterations in the median; agrees: True
momentum 0.4: 812 iterations in the median; agrees: True
momentum 0.8: 225 iterations in the median; agrees: True
```

## Train it as a network

`Unrolled` gives each of its layers a correction to the parameters that you name. The corrections start neutral, so
the untrained stack is your solver. `Recoverer` joins the stack to $A$, and `fit` trains it. The data are measurements
alone, so the loss is the objective.
"""

stack = sfp.Unrolled(HeavyBall(), depth=10, learn=("step", "momentum"))
net = sfp.nets.Recoverer(A, stack, **terms)


@torch.no_grad()
def excess():
    """The mean objective after each layer, as a share above the optimum."""
    return problem.objective(stack(problem, all_layers=True)).mean(-1) / exact.objective.mean() - 1


before = excess()
sfp.fit(net, training, steps=10 if QUICK else 400)
after = excess()
print(f"above the optimum after 10 layers: {before[-1]:.1%} untrained, and {after[-1]:.1%} trained")

figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
axes.semilogy(range(1, 11), before, "o-", label="untrained")
axes.semilogy(range(1, 11), after, "o-", label="trained")
axes.set(xlabel="layers", ylabel="share above the optimum")
axes.legend()
figure.savefig("own_layer.png")

r"""```text
above the optimum after 10 layers: 8.1% untrained, and 0.3% trained
```

![The objective after each layer, before and after training](../docs/images/own_layer.png)

Only 20 numbers were trained, a step and a momentum for each layer. The curves are those of the bare stack. Since it
was fitted on the objective, `net(b)` adds a [safeguard](../docs/learning.md#the-safeguard), which takes a classical
step wherever a learned one would do harm.

[Architecture](../docs/architecture.md) shows how to add a set or a penalty in the same way. The digits are those of
Alpaydin and Kaynak (1998), as scikit-learn ships them.
"""
