r"""# A first recovery, and why L1−αL2 beats L1

You have 48 samples of a signal, and you know that it is the sum of a few tones. You want their frequencies, on a
grid of 256. That is 48 equations in 256 unknowns, $Ax = b$, which has many solutions. The one that you want is
sparse: nearly all of its entries are zero.

## State the problem

Each column of $A$ is one tone at the times of the samples. The grid is fine, so neighbouring columns are much
alike. Such a matrix is called coherent, and it makes recovery hard.
"""

import sys

import matplotlib.pyplot as plt
import torch

import torchsfp as sfp

QUICK = "--quick" in sys.argv
torch.manual_seed(0)

m, n = 48, 256
times = torch.rand(m, 1, dtype=torch.float64)
A = torch.cos(2 * torch.pi * times * torch.arange(1, n + 1) / 5) / m**0.5


def draw(count, tones):
    """Signals whose tones are at least 10 places apart, and their noisy samples."""
    places = 10 * torch.rand(count, n // 10).argsort()[:, :tones] + torch.randint(6, (count, 1))
    sizes = (0.5 + torch.rand(count, tones)) * torch.randn(count, tones).sign()
    x = torch.zeros(count, n).scatter(1, places, sizes).double()
    return x @ A.T + 0.001 * torch.randn(count, m), x


b, x = draw(20 if QUICK else 200, tones=12)

r"""## Solve it

The usual way is the lasso, which adds a penalty on the L1 norm to the squared error:

$$\min_x \ \frac{1}{2} \|Ax - b\|_2^2 + \gamma \|x\|_1$$

`Problem` states that for the whole batch, and `solve` picks a method. For the penalty
$\gamma (\|x\|_1 - \alpha \|x\|_2)$ of Lou and Yan (2018), change one argument. The first call compiles a CPU kernel,
which can take up to a minute. It is then kept on disk.
"""

weight = 0.001  # γ; about the size of the noise
penalties = {"L1": sfp.L1(weight), "L1−L2": sfp.L1MinusL2(weight, alpha=1.0)}
solutions = {name: sfp.solve(sfp.Problem(A, b, penalty=penalty)) for name, penalty in penalties.items()}


def recovered(estimate, x):
    """For each signal, whether the error is under 5%."""
    return (estimate - x).norm(dim=-1) < 0.05 * x.norm(dim=-1)


found = {name: recovered(solution.x, x) for name, solution in solutions.items()}
for name, solution in solutions.items():
    print(f"{name}: {solution.converged.sum()} of {len(b)} converged, and {found[name].sum()} are the true signal")

r"""```text
L1: 200 of 200 converged, and 107 are the true signal
L1−L2: 200 of 200 converged, and 166 are the true signal
```

`converged` says that the problem you stated was solved. It cannot say that its answer is your signal. Here is
a signal on which the two penalties disagree.
"""

shown = (found["L1−L2"] & ~found["L1"]).nonzero()[0, 0]
figure, rows = plt.subplots(2, figsize=(8, 4), sharex=True, layout="constrained")
for axes, (name, solution) in zip(rows, solutions.items(), strict=True):
    axes.vlines(range(n), 0, solution.x[shown], label=name)
    axes.plot(x[shown].where(x[shown] != 0, torch.nan), "ko", fillstyle="none", label="true")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
axes.set_xlabel("frequency, in places of the grid")
figure.savefig("first_recovery.png")

r"""![The true tones, and those that each penalty finds](../docs/images/first_recovery.png)

## Why it works

The L1 norm charges the same for one entry of size 1 as for two entries of size ½. If two columns are nearly equal,
those fit the data equally well too, so the lasso has little reason to prefer the sparse one. Subtracting the L2 norm
breaks the tie: the single entry now costs $1 - 1 = 0$, and the pair costs $1 - \sqrt{1/2} \approx 0.29$.

To see how much that gains, count the recoveries as the tones grow in number. $\alpha = 0$ is the lasso.
"""

counts = [6, 12] if QUICK else [6, 8, 10, 12, 14, 16, 18, 20]
batches = [draw(len(b), tones) for tones in counts]
figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
for alpha in (0.0, 0.5, 1.0):
    penalty = sfp.L1MinusL2(weight, alpha=alpha)
    rates = [recovered(sfp.solve(sfp.Problem(A, b, penalty=penalty)).x, x).double().mean() for b, x in batches]
    axes.plot(counts, rates, "o-", label=f"α = {alpha}")
axes.set(xlabel="tones", ylabel="share recovered", xticks=counts)
axes.legend()
figure.savefig("first_recovery_rates.png")

r"""![The share of signals that is recovered, against the number of tones](../docs/images/first_recovery_rates.png)

The gain has a price. With $\alpha > 0$ the problem is not convex, so a converged answer is a stationary point, and
may not be the best one. `solve` starts from the lasso's answer, which helps.

[Methods](../docs/methods.md) has the other penalties, constraints on $x$, and how `solve` chooses.
"""
