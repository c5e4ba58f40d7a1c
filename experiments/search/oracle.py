"""The library's convex pieces restated in CVXPY, which shares no code with them."""

import cvxpy as cp
import numpy as np
import torch

import torchsfp as sfp


def _value(tensor):
    return tensor.detach().numpy()


def constraints(S, x):
    if S is None:
        return []
    for kind, order in ((sfp.L1Ball, 1), (sfp.L2Ball, 2), (sfp.LinfBall, "inf")):
        if isinstance(S, kind):
            return [cp.norm(x - _value(S.center), order) <= _value(S.radius)] if S.radius.isfinite() else []
    match S:
        case sfp.Point():
            return [x == _value(S.b)]
        case sfp.Box():
            lower, upper = (np.broadcast_to(_value(bound), x.shape) for bound in (S.lower, S.upper))
            low, high = np.isfinite(lower), np.isfinite(upper)
            return ([x[low] >= lower[low]] if low.any() else []) + ([x[high] <= upper[high]] if high.any() else [])
        case sfp.HalfSpace():
            product = _value(S.normal).conj() @ x
            return [(cp.real(product) if product.is_complex() else product) <= _value(S.offset)]
        case sfp.Affine():
            return [_value(S.matrix) @ x == _value(S.target)]
        case sfp.Simplex():
            return [x >= 0, cp.sum(x) == _value(S.total)]
        case sfp.Intersection():
            return [constraint for member in S.sets for constraint in constraints(member, x)]
        case sfp.Preimage():
            return constraints(S.Q, _value(S.A.matrix) @ x)
        case sfp.LevelSet():
            assert S.function is l1_norm
            return [cp.norm1(x) <= _value(S.level)]
    raise NotImplementedError(S)


def l1_norm(x):
    return x.abs().sum(-1)


def value(g, x):
    match g:
        case None:
            return 0
        case sfp.L1():
            weights = 1 if g.entry_weights is None else _value(g.entry_weights.nan_to_num(posinf=0))
            return _value(g.weight) * cp.norm1(cp.multiply(weights, x))
        case sfp.GroupL1():
            labels = np.arange(x.size) // g.size if g.labels is None else _value(g.labels)
            weights = np.broadcast_to(1 if g.group_weights is None else _value(g.group_weights), labels.max() + 1)
            return _value(g.weight) * sum(w * cp.norm(x[labels == label]) for label, w in enumerate(weights))
        case sfp.ElasticNet():
            return _value(g.l1) * cp.norm1(x) + _value(g.l2) / 2 * cp.sum_squares(x)
        case sfp.TrendFilter():
            return _value(g.weight) * cp.norm1(cp.diff(x, g.order + 1))
        case sfp.imaging.TotalVariation(shape=(1, _), alpha=None):
            return _value(g.weight) * cp.norm1(cp.diff(x))
        case sfp.OSCAR():
            first, second = np.triu_indices(x.size, 1)
            pairs = cp.sum(cp.maximum(cp.abs(x[first]), cp.abs(x[second])))
            return _value(g.weight) * cp.norm1(x) + _value(g.pairwise) * pairs
    raise NotImplementedError(g)


def minimise(objective, conditions, x):
    """The minimiser and the minimum, or None and inf."""
    program = cp.Problem(cp.Minimize(objective), conditions)
    try:
        program.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    except cp.SolverError:
        program.solve(cp.SCS, eps=1e-9)
    return None if x.value is None else torch.from_numpy(np.asarray(x.value)), program.value


def prox(y, g=None, C=None, step=1.0):
    x = cp.Variable(len(y), complex=y.is_complex())
    return minimise(cp.sum_squares(x - _value(y)) / 2 + step * value(g, x), constraints(C, x), x)[0]


def optimum(problem):
    """The minimisers and the minima of a batch of problems with a dense A."""
    flat, start, _ = problem.flattened()
    results = []
    for row in range(len(start)):
        one = flat.rows(row)
        A = _value(one.A.matrix)
        x, z = (cp.Variable(size, complex=start.is_complex()) for size in A.shape[::-1])
        conditions = constraints(one.C, x) + constraints(one.Q, z) + [A @ x == z] * one.constrained
        if getattr(one.penalty, "entry_weights", None) is not None and one.penalty.entry_weights.isinf().any():
            conditions.append(x[_value(one.penalty.entry_weights.isinf())] == 0)
        results.append(minimise(cp.sum_squares(A @ x - z) / 2 + value(one.penalty, x), conditions, x))
    return [x for x, _ in results], torch.tensor([least for _, least in results], dtype=torch.float64)
