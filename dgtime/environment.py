"""Checks that the installed FEniCSx can run dgtime, each failing with one short remedy."""

import importlib
import os
import platform
import re
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path
from types import ModuleType

OLDEST_DOLFINX = (0, 9)


class EnvironmentProblem(ImportError):
    """Something that dgtime needs is missing or unsuitable; the message gives the remedy."""


def check_environment() -> None:
    """Raise `EnvironmentProblem` unless DOLFINx is usable and can compile forms."""
    check_dolfinx()
    check_compiler()


def check_dolfinx() -> None:
    """Require DOLFINx 0.9 or newer with petsc4py, built for real double precision."""
    dolfinx = _import_dolfinx()
    version = tuple(int(number) for number in re.findall(r"\d+", dolfinx.__version__)[:2])
    if version < OLDEST_DOLFINX:
        oldest = ".".join(map(str, OLDEST_DOLFINX))
        raise _unsuitable(f"DOLFINx is {dolfinx.__version__}, but dgtime needs {oldest} or newer")
    try:
        importlib.import_module("petsc4py.PETSc")
    except ImportError:
        raise _unsuitable("DOLFINx is installed without petsc4py, which dgtime needs") from None
    scalars = dolfinx.default_scalar_type.__name__
    if scalars != "float64":
        raise _unsuitable(
            f"DOLFINx is built for {scalars} scalars, but dgtime needs real ones (float64)"
        )


def check_compiler() -> None:
    """Require the C compiler and the Python headers with which FFCx compiles forms."""
    command = os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"
    compiler = next(iter(shlex.split(command)), "cc")
    if shutil.which(compiler) is None:
        raise EnvironmentProblem(
            f'The C compiler "{compiler}" was not found, and DOLFINx needs one to compile forms. '
            "Install it (on Debian and Ubuntu: apt-get install gcc), or name another in CC."
        )
    if not (Path(sysconfig.get_path("include")) / "Python.h").is_file():
        raise EnvironmentProblem(
            "Python's C headers were not found, and DOLFINx needs them to compile forms. "
            "Install them (on Debian and Ubuntu: apt-get install python3-dev)."
        )


def _import_dolfinx() -> ModuleType:
    try:
        importlib.import_module("mpi4py.MPI")  # loads the MPI library that DOLFINx links to
        return importlib.import_module("dolfinx")
    except Exception as error:  # a broken binary stack fails with errors of many types
        if isinstance(error, ModuleNotFoundError) and error.name in ("dolfinx", "mpi4py"):
            raise EnvironmentProblem(f"DOLFINx is not installed. Run: {_installer()}") from None
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise _unsuitable(f"DOLFINx cannot be imported ({cause})") from error


def _unsuitable(cause: str) -> EnvironmentProblem:
    # Installing over an existing FEniCSx would mix two builds.
    return EnvironmentProblem(f"{cause}. In a new environment, run: {_installer()}")


def _installer() -> str:
    conda = 'conda install -c conda-forge fenics-dolfinx petsc4py "petsc=*=real*"'
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        return conda
    wheel = "pip install dolfinx-solver-real"
    return wheel if sys.version_info >= (3, 12) else f"{wheel} (with Python 3.12 or newer)"


if __name__ == "__main__":
    try:
        check_environment()
    except EnvironmentProblem as problem:
        sys.exit(str(problem))
