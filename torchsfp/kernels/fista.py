"""All of a FISTA iteration on the lasso but its two matrix products, in one pass over each row."""

from numpy import ndarray

from .jit import entry, index


@entry
def update(
    x: ndarray,
    y: ndarray,
    gradient: ndarray,
    age: ndarray,
    step: ndarray,
    threshold: ndarray,
    momenta: ndarray,
    restart: bool,
) -> None:
    """Advance x, y and the age in place. All but `momenta` have one entry or row for each sample."""
    for row in range(index(len(x))):
        size, level = step[row], threshold[row]
        uphill = level - level  # a zero of the arrays' dtype
        for i in range(index(x.shape[1])):
            v = y[row, i] - size * gradient[row, i]
            new = v - min(max(v, -level), level)
            move = new - x[row, i]
            uphill += (y[row, i] - new) * move
            x[row, i], y[row, i] = new, move
        age[row] = 1 if restart and uphill > 0 else min(age[row] + 1, len(momenta) - 1)
        momentum = momenta[age[row]]
        for i in range(index(x.shape[1])):
            y[row, i] = x[row, i] + momentum * y[row, i]
