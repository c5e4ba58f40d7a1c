"""Synthetic training data, and the error by which recoveries are judged."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..devices import built_on_host
from ..operators import as_operator
from ..operators.convert import OperatorLike
from ..tensors import as_count, as_tensor

Range = float | Sequence[float]


class Signals:
    """An endless source of pairs (b, x), with b = Ax + noise. A subclass writes `draw`.

    Args:
        snr_db: each signal's noise has the standard deviation std(Ax)·10^(−snr_db/20). None means no noise. A pair
            is a range, from which each signal draws its own.
    """

    def __init__(self, A: OperatorLike, *, snr_db: Range | None = None) -> None:
        self.A, self.snr_db = as_operator(A), None if snr_db is None else _checked(snr_db, "snr_db")

    @property
    def mixed(self) -> bool:
        """Whether some signals are much easier than others."""
        return isinstance(self.snr_db, tuple)

    def draw(self, count: int, dtype: torch.dtype, generator: torch.Generator) -> Tensor:
        """`count` signals on the CPU."""
        raise NotImplementedError

    @torch.no_grad()
    def sample(self, count: int, seed: int | None = None) -> tuple[Tensor, Tensor]:
        """Draws signals and measures them.

        Args:
            count: how many.
            seed: gives the same pairs each time, and leaves the global random state alone. Without one they are new at
                each call, and follow `torch.manual_seed` as `torch.randn` does.

        Returns:
            The measurements b `(count, *A.output_shape)` and the signals x `(count, *A.input_shape)`.
        """
        seed = int(torch.randint(1 << 62, (), device="cpu")) if seed is None else seed
        like, generator = self.A.template(), torch.Generator().manual_seed(seed)
        with torch.device("cpu"):
            x = self.draw(count, like.dtype, generator)
        x = x.to(like.device)
        b = self.A(x)
        if self.snr_db is not None:
            dims = tuple(range(-len(self.A.output_shape), 0))
            noise = torch.randn(b.shape, dtype=b.dtype, generator=generator, device="cpu")
            noise = noise * 10 ** (-_drawn(self.snr_db, b.shape, generator) / 20)
            b = b + b.std(dims, correction=0, keepdim=True) * noise.to(b.device)
        return b, x


class SparseSignals(Signals):
    """An endless source of random sparse signals and their measurements, for training and testing.

        b = Ax + noise, where each entry of x is Gaussian with probability `density`, and otherwise 0

    Pass it to `fit`, or draw pairs (b, x) with `sample(count, seed)`. Each of `density`, `snr_db` and `amplitude` is a
    number, or a range `(low, high)` from which each signal draws its own.

    Args:
        A: a matrix `(m, n)` or an operator. The signals take its dtype and device.
        density: the probability that an entry is not zero.
        snr_db: each signal's noise has the standard deviation std(Ax)·10^(−snr_db/20). None means no noise.
        amplitude: the standard deviation of the non-zero entries.

    Example:
        >>> b, x = sfp.SparseSignals(torch.randn(20, 40), density=0.1, snr_db=(20, 40)).sample(5, seed=0)
        >>> b.shape, x.shape
        (torch.Size([5, 20]), torch.Size([5, 40]))
    """

    def __init__(
        self, A: OperatorLike, density: Range = 0.1, snr_db: Range | None = None, *, amplitude: Range = 1.0
    ) -> None:
        super().__init__(A, snr_db=snr_db)
        self.density, self.amplitude = _checked(density, "density"), _checked(amplitude, "amplitude")
        if not 0 < np.min(self.density) <= np.max(self.density) <= 1 or not np.min(self.amplitude) > 0:
            raise ValueError(f"density must lie in (0, 1] and amplitude be positive, got {density} and {amplitude}")

    @property
    def mixed(self) -> bool:
        return any(isinstance(setting, tuple) for setting in (self.snr_db, self.density, self.amplitude))

    def draw(self, count: int, dtype: torch.dtype, generator: torch.Generator) -> Tensor:
        shape = (count, *self.A.input_shape)
        active = torch.rand(shape, generator=generator) < _drawn(self.density, shape, generator)
        return _drawn(self.amplitude, shape, generator) * active * torch.randn(shape, dtype=dtype, generator=generator)


def _checked(setting: float | Sequence[float], name: str) -> float | tuple[float, ...]:
    values = np.asarray(setting.tolist() if isinstance(setting, Tensor) else setting, dtype=float)
    is_range = values.shape == (2,) and np.isfinite(values).all() and values[0] <= values[1]
    if not (is_range or (values.size == 1 and not np.isnan(values))):
        raise ValueError(f"{name} must be a number or a range (low, high), and not NaN, got {setting}")
    return tuple(values.tolist()) if is_range else values.item()


def _drawn(setting: float | tuple[float, ...], shape: Sequence[int], generator: torch.Generator) -> float | Tensor:
    """The number, or one from the range for each signal."""
    if not isinstance(setting, tuple):
        return setting
    share = torch.rand(shape[0], *[1] * (len(shape) - 1), dtype=torch.float32, generator=generator, device="cpu")
    return setting[0] + share * (setting[1] - setting[0])


def nmse_db(estimate: Tensor, x: Tensor) -> Tensor:
    """The normalised mean squared error of a batch in decibels, where lower is better.

        10·log₁₀(Σ‖estimate − x‖²/Σ‖x‖²), with both sums over the batch

    Args:
        estimate: of x's shape, or with extra dimensions in front, such as the layers.
        x: the true signals, `(..., n)`.

    Returns:
        A scalar, or one value for each entry of the extra dimensions.

    Example:
        >>> x = torch.ones(3, 4)
        >>> round(float(sfp.nmse_db(1.1 * x, x)), 2)
        -20.0
    """
    estimate, x = as_tensor(estimate, "estimate"), as_tensor(x, "x")
    error = (estimate - x).abs().square().flatten(estimate.ndim - x.ndim).sum(-1)
    return 10 * torch.log10(error / x.abs().square().sum())


@built_on_host
def gaussian_matrix(m: int, n: int, *, condition: float | None = None, seed: int = 0) -> Tensor:
    """The benchmark's A, with unit columns. With `condition`, its singular values are first made to fall by that."""
    shape = as_count(m, "rows", 1), as_count(n, "columns", 1)
    A = torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    if condition is not None:
        U, values, Vh = torch.linalg.svd(A, full_matrices=False)
        A = U * condition ** -torch.linspace(0, 1, len(values), dtype=A.dtype) @ Vh
    return (A / A.norm(dim=0)).float()
