"""All of a FISTA iteration on the lasso but its two matrix products, in one pass over each row."""

from numpy import ndarray

from .jit import entry, index


@entry
def update(
    x: ndarray, y: ndarray, gradient: ndarray, t: ndarray, step: ndarray, threshold: ndarray, restart: bool
) -> None:
    """Advance x, y and t in place. The rest have one entry or row for each sample."""
    for row in range(index(len(x))):
        size, level = step[row], threshold[row]
        uphill = level - level  # a zero of the arrays' dtype
        for i in range(index(x.shape[1])):
            v = y[row, i] - size * gradient[row, i]
            new = v - min(max(v, -level), level)
            move = new - x[row, i]
            uphill += (y[row, i] - new) * move
            x[row, i], y[row, i] = new, move
        before = 1.0 if restart and uphill > 0 else t[row]
        t[row] = (before * before + 0.25) ** 0.5 + 0.5
        momentum = x.dtype.type((before - 1) / t[row])
        for i in range(index(x.shape[1])):
            y[row, i] = x[row, i] + momentum * y[row, i]
