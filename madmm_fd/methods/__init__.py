"""One iteration of each method. A `control_type` is a module here, and an entry in METHODS."""
from .admm import Admm
from .base import Method
from .ihadmm import Ihadmm
from .madmm import Madmm
from .madmm_plain import MadmmPlain

METHODS: dict[str, type[Method]] = {"madmm": Madmm, "madmm_plain": MadmmPlain, "ihadmm": Ihadmm, "admm": Admm}
