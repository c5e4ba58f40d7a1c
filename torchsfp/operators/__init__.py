"""Linear operators: matrices, pairs of functions, and their products, stacks and multiples."""

from .adjoints import adjoint_error
from .base import Composition, Operator, Scaled
from .convert import as_operator
from .dense import Dense
from .functions import LinearOperator
from .sharded import RowSharded
from .sparse import Centred, SparseMatrix
from .structured import Diagonal, Identity, Repeated, Select, Stack

__all__ = [
    "Centred",
    "Composition",
    "Dense",
    "Diagonal",
    "Identity",
    "LinearOperator",
    "Operator",
    "Repeated",
    "RowSharded",
    "Scaled",
    "Select",
    "SparseMatrix",
    "Stack",
    "adjoint_error",
    "as_operator",
]
