"""Warnings, and the message for a missing optional package."""

import importlib
import sys
import warnings
from pathlib import Path
from types import FrameType, ModuleType

_EXTRAS = {"h5py": "hdf5", "pywt": "imaging", "skimage": "imaging", "sklearn": "sklearn"}
_EXTRAS |= {"openpyxl": "protocols"} | dict.fromkeys(("finufft", "pydicom", "ismrmrd", "tifffile", "nibabel"), "scans")


class ConvergenceWarning(UserWarning):
    """Warns that some samples did not pass the stopping test.

    The message says why they stopped and what may help, and `Solution.status` says which they are. An inexact adjoint
    gives this warning too. Your own prox or projection is trusted, so a wrong one can converge to a wrong answer.

    Example:
        >>> import warnings
        >>> problem = sfp.Problem(torch.randn(5, 10), torch.randn(5), penalty=sfp.L1(0.1))
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     solution = sfp.solve(problem, sfp.ISTA(), max_iter=2)
        >>> caught[0].category.__name__
        'ConvergenceWarning'
    """


class ParameterWarning(UserWarning):
    """Warns that a parameter lies outside the range in which its method is proven to converge.

    The method still runs. Scheduled and learned parameters are not checked.

    Example:
        >>> import warnings
        >>> problem = sfp.Problem(sfp.Identity(3), torch.ones(3), penalty=sfp.L1(0.1))
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     x = sfp.Unrolled(sfp.ISTA(step=3.0), depth=2)(problem)
        >>> print(caught[0].message)
        ISTA is proven to converge for 0 < step < 2, got 3
    """


class DesignWarning(UserWarning):
    """Warns that a network has changed its design or its weight to suit its data or a stored state.

    Its parameters may then be new ones, which an optimiser that was made earlier does not hold. To prevent the change,
    give the network its `design` and `weight`. This warning also says when a network's design does not suit its A.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=sfp.DesignWarning):  # to forbid any such change
        ...     net = sfp.nets.LISTA(torch.randn(5, 10), 2, weight=0.1, design="published")
        ...     net.prepare_for("objective")
        >>> net.design
        'published'
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first line outside this package and torch."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in (Path(__file__).parent.name, "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def refuse_complex_onnx() -> None:
    """Call this on complex data. The exporter's own error would name some operator, and not the cause."""
    if _exports_to_onnx():
        raise ValueError("ONNX has no complex numbers, so a network on complex data cannot be exported to it")


def _exports_to_onnx() -> bool:
    return "torch.onnx" in sys.modules and sys.modules["torch.onnx"].is_in_onnx_export()


# As `torch.compiler.assume_constant_result` does, without importing Dynamo, which would take the answer to be no.
_exports_to_onnx._dynamo_marked_constant = True  # type: ignore[attr-defined]


def require(module: str, purpose: str) -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        install = f"'.[{_EXTRAS[package]}]' in a clone of torchsfp" if package in _EXTRAS else package
        raise ImportError(f"{purpose} needs {package}: pip install {install}") from error
