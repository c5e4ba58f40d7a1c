"""`torchsfp solve`."""

import time
from typing import Literal

import torch
from torch import Tensor

from .. import layers, solving
from ..io.arrays import split_source
from ..io.outputs import check_output
from ..io.tables import Layout
from ..io.writing import ARRAY_SUFFIXES, write_array
from ..operators import as_operator
from ..penalties import L1, OSCAR, ElasticNet, L1MinusL2, LHalf, Penalty
from ..problem import Problem, gamma_max
from ..sets import Box, L1Ball, L2Ball, LinfBall, NonNegative, Set, Sparse
from ..tensors import length, nonzero
from .inputs import Orientation, as_device, by_name, read_matrix, read_network, read_signals
from .report import DONE, NOT_MET, say

PenaltyName = Literal["l1", "l1-l2", "elastic-net", "half", "oscar", "none"]
_METHODS = {name: getattr(layers, name) for name in layers.__all__ if name not in ("Layer", "is_l_stationary")}
_BALLS = {"l1": L1Ball, "l2": L2Ball, "linf": LinfBall}
_DEFAULT_SHARE = 0.01  # of γ_max


def solve(
    A: str,
    b: str | None = None,
    *,
    output: str | None = None,
    penalty: PenaltyName | None = None,
    weight: float | None = None,
    alpha: float | None = None,
    second_weight: float | None = None,
    radius: float | None = None,
    ball: Literal["l1", "l2", "linf"] | None = None,
    constrained: bool = False,
    nonnegative: bool = False,
    lower: float | None = None,
    upper: float | None = None,
    sparsity: int | None = None,
    method: str | None = None,
    model: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    device: str = "auto",
    progress: bool = False,
    signals: Orientation | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header: bool | None = None,
    index_column: bool | None = None,
    encoding: str | None = None,
) -> int:
    """Minimise ½dist²(Ax, Q) + penalty(x) over x in C, for each signal in b.

    Args:
        A: a .npy, .npz, .mat, .mtx, .safetensors, .pt or text file. FILE:NAME picks a variable. A model needs no A.
        b: the measurements, in the same formats.
        output: where to write x, one signal a row. The suffix gives the format.
        penalty: l1 by default, or none with --sparsity or a method that takes no penalty.
        weight: its factor γ. By default, a hundredth of the γ at which each x would be zero.
        alpha: the α of l1-l2, 1 by default.
        second_weight: of the squared norm in elastic-net, or of the pairs in oscar.
        radius: makes Q a ball around b.
        ball: that ball's norm, l2 by default.
        constrained: require Ax in Q and minimise the penalty alone, as in basis pursuit.
        nonnegative: require x ≥ 0.
        lower: a lower bound on x.
        upper: an upper bound on x.
        sparsity: the most non-zeros that x may have.
        method: a layer, such as FISTA, ADMM or IHT. By default the best is chosen.
        model: apply this saved network in place of a solver.
        tol: the bound on the relative duality gap or fixed-point residual.
        max_iter: 10000 by default.
        device: such as cpu or cuda. By default the accelerator, if there is one.
        progress: show a progress bar.
        signals: whether they are the rows or the columns of a square b.
    """
    layout = Layout(delimiter, decimal, header, index_column, encoding)
    as_device(device)  # an unknown one is refused before any work
    if output is not None:
        check_output(output, inputs=[split_source(name)[0] for name in (A, b, model) if name], suffixes=ARRAY_SUFFIXES)
    if model is not None:
        given = (penalty, weight, alpha, second_weight, radius, ball, lower, upper, sparsity, method, tol, max_iter)
        if constrained or nonnegative or any(option is not None for option in given):
            raise ValueError("a model holds its own problem and method, so --model takes no options for them")
        return _apply(model, A if b else None, b or A, layout, signals, device, output)
    if b is None:
        raise ValueError("b is required: torchsfp solve A b -o x.npy")
    if radius is None and ball is not None:
        raise ValueError("--ball needs --radius")
    kind = None if method is None else by_name("--method", method, _METHODS)
    thresholds = kind in (layers.IHT, layers.OMP)
    if kind is not None and thresholds and sparsity is None:
        raise ValueError(f"--method {kind.__name__} needs --sparsity")
    layer = None if kind is None else kind(sparsity) if thresholds else kind()
    C = _constraint(nonnegative, lower, upper, None if thresholds else sparsity)

    operator = as_operator(read_matrix(A, layout))
    measured = read_signals(b, operator.output_shape, layout, signals)
    Q = measured if radius is None else _BALLS[ball or "l2"](measured, radius)
    unpenalised = weight is None and (sparsity is not None or (layer is not None and not layer.takes_penalty))
    name = penalty or ("none" if unpenalised else "l1")
    gamma: float | Tensor | None = weight
    if weight is None and name != "none":
        gamma = 1.0 if constrained else _DEFAULT_SHARE * nonzero(gamma_max(Problem(operator, Q)))
    problem = Problem(operator, Q, C, penalty=_penalty(name, gamma, alpha, second_weight), constrained=constrained)

    start, limit = time.perf_counter(), 10_000 if max_iter is None else max_iter
    target = as_device(device, problem.dtype)
    solution = solving.solve(problem.to(target), layer, tol=tol, max_iter=limit, progress=progress)
    say(f"{solution.summary()}, in {time.perf_counter() - start:.2f} s on {target}")
    if solution.x.numel():
        measures = {"iterations": solution.iterations, "non-zeros": (solution.x != 0).sum(-1)}
        measures |= {"objective": solution.objective, "residual": solution.residual, "optimality": solution.optimality}
        measures |= {} if problem.penalty is None else {"weight": problem.penalty.weight}
        medians = ", ".join(f"{key} {values.cpu().double().median():.5g}" for key, values in measures.items())
        say(("medians: " if solution.status.numel() > 1 else "") + medians)
    _save(output, solution.x)
    finished = solution.converged | ((solution.status == solving.Status.MAX_ITER) & (tol == 0))
    return DONE if finished.all() else NOT_MET


def _penalty(name: str, weight: float | Tensor | None, alpha: float | None, second: float | None) -> Penalty | None:
    if alpha is not None and name != "l1-l2":
        raise ValueError("--alpha needs --penalty l1-l2")
    if (second is not None) != (name in ("elastic-net", "oscar")):
        raise ValueError("--second_weight goes with --penalty elastic-net or oscar, and they need it")
    if name == "none":
        if weight is not None:
            raise ValueError("--weight needs a penalty, got --penalty none")
        return None
    assert weight is not None
    if second is not None:
        return ElasticNet(weight, second) if name == "elastic-net" else OSCAR(weight, second)
    if name == "l1-l2":
        return L1MinusL2(weight, 1.0 if alpha is None else alpha)
    return L1(weight) if name == "l1" else LHalf(weight)


def _constraint(nonnegative: bool, lower: float | None, upper: float | None, sparsity: int | None) -> Set | None:
    bounded = lower is not None or upper is not None
    if sparsity is not None:
        if bounded or nonnegative:
            raise ValueError("--sparsity with bounds needs --method IHT, for which the bounds are soft")
        return Sparse(sparsity)
    if bounded:
        return Box(max(lower or 0.0, 0.0) if nonnegative else lower, upper)
    return NonNegative() if nonnegative else None


@torch.no_grad()
def _apply(
    model: str, A: str | None, b: str, layout: Layout, signals: Orientation | None, device: str, output: str | None
) -> int:
    net = read_network(model, "--model")
    if A is not None:
        given, probe = as_operator(read_matrix(A, layout)), torch.linspace(1, 2, net.A.shape[1]).log()
        if given.shape != net.A.shape or length(given(probe) - (image := net.A(probe))).max() > 1e-4 * length(image):
            raise ValueError(f"{A} is not the matrix that {model} was trained for: leave it out to use the model's")
    if len(net.A.output_shape) == 1:
        measured = read_signals(b, net.A.output_shape, layout, signals)
    else:
        measured = read_signals(b, (net.A.output_shape[-1],), layout, "rows")
    start = time.perf_counter()
    target = as_device(device, torch.promote_types(measured.dtype, net.A.template().dtype))
    x = net.to(target)(measured.to(target)).cpu()
    say(f"{type(net).__name__} with {net.depth} layers, in {time.perf_counter() - start:.2f} s on {target}")
    _save(output, x)
    return DONE if x.isfinite().all() else NOT_MET


def _save(output: str | None, x: torch.Tensor) -> None:
    if output is not None:
        write_array(output, x)
    say(
        f"x has shape {tuple(x.shape)}: " + ("not saved, since there is no -o" if output is None else f"saved {output}")
    )
