"""The file models/NAME.npz, which holds the state of a fit. `fit.solution` makes and uses it."""

from pathlib import Path
from typing import Any

from helpers.distribution import Distribution
from helpers.files import InputError
from lensh0.model.deflectors import Deflector, Deflectors
from lensh0.model.dust import DustLane
from lensh0.model.host import HostPixels, SourceGrid, SourceScale
from lensh0.model.light import Galaxy
from lensh0.model.mass import Halo, Multipole, PowerLaw, Shear, Sphere
from lensh0.model.parameters import Parameter, Parameters
from lensh0.model.psf_corrections import QuasarPixels
from lensh0.run.store import Format

# Stored files hold the names of these classes and of their fields.
_MASS_PARTS = (PowerLaw, Shear, Sphere, Halo, Multipole)
MASS_KINDS = (Parameter, Parameters, Deflector, Deflectors, *_MASS_PARTS)
STORED_BLOCKS = (HostPixels, QuasarPixels)  # the linear terms that cannot be made again
_OTHER_KINDS = (Distribution, DustLane, Galaxy, SourceGrid, SourceScale)
SOLUTION_FILE = Format("solution", 1, dict, (*MASS_KINDS, *STORED_BLOCKS, *_OTHER_KINDS))
_KEYS = {"digest", "model", "lenses", "solved"}
_LARGEST = 2**28  # bytes


def unpack_solution(data: bytes, where: str) -> dict[str, Any]:
    """The state that a solution holds. Raises InputError, which names `where`, if it holds none."""
    state = SOLUTION_FILE.unpack(data, where)
    if not state.keys() >= _KEYS:
        raise InputError(f"{where}: it holds no solution of a fit")
    return state


def read_solution(path: Path) -> bytes | None:
    """The bytes of a sound solution, or None if there is no such file.

    Raises InputError if the file is damaged, or is of another kind.
    """
    advice = (
        "copy it again from the fit that wrote it, or delete it, and the fit will start from the "
        "model file's numbers"
    )
    try:
        if not path.is_file():
            return None
        if path.stat().st_size > _LARGEST:
            raise InputError(f"{path}: it is too large for the solution of a fit")
        data = path.read_bytes()
        unpack_solution(data, str(path))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; {advice}") from error
    except InputError as error:
        raise InputError(f"{error}; {advice}") from error
    return data
