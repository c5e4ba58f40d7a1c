"""Networks that hold A and map b to x."""

from .base import Recoverer
from .convolutional import ConvLISTA
from .learned import LearnedADMM, LearnedFBS, LearnedIHT, LearnedVAMP
from .lista import ALISTA, LISTA, LISTACP

__all__ = [
    "ALISTA",
    "LISTA",
    "LISTACP",
    "ConvLISTA",
    "LearnedADMM",
    "LearnedFBS",
    "LearnedIHT",
    "LearnedVAMP",
    "Recoverer",
]
