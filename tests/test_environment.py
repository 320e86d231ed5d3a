"""An unusable FEniCSx gives one short message with its remedy."""

import sys
import sysconfig
from types import SimpleNamespace

import numpy as np
import pytest

from dgtime.environment import EnvironmentProblem, check_environment


@pytest.fixture(autouse=True)
def working_environment():
    """The real libraries load before any test replaces one."""
    check_environment()


def pretend_dolfinx(monkeypatch, version, scalar=np.float64):
    module = SimpleNamespace(__version__=version, default_scalar_type=scalar)
    monkeypatch.setitem(sys.modules, "dolfinx", module)


def assert_refused(cause, remedy="install"):
    with pytest.raises(EnvironmentProblem, match=f"{cause}.*{remedy}") as caught:
        check_environment()
    assert "\n" not in str(caught.value)
    assert len(str(caught.value)) < 200


@pytest.mark.parametrize(
    ("module", "cause"),
    [("dolfinx", "DOLFINx is not installed"), ("petsc4py.PETSc", "without petsc4py")],
)
def test_missing_library(monkeypatch, module, cause):
    monkeypatch.setitem(sys.modules, module, None)
    assert_refused(cause)


def test_broken_dolfinx(monkeypatch, tmp_path):
    (tmp_path / "dolfinx.py").write_text("raise OSError('libpetsc.so is missing\\nand more')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "dolfinx")
    assert_refused(r"cannot be imported \(libpetsc.so is missing\)")


def test_versions_are_compared_as_numbers(monkeypatch):
    for version in ("0.9.0", "0.10.0.dev0", "1.0"):
        pretend_dolfinx(monkeypatch, version)
        check_environment()
    pretend_dolfinx(monkeypatch, "0.8.0")
    assert_refused("DOLFINx is 0.8.0, but dgtime needs 0.9")


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_wrong_scalars(monkeypatch, scalar):
    pretend_dolfinx(monkeypatch, "0.11.0", scalar)
    assert_refused(f"built for {scalar.__name__}")


def test_missing_compiler(monkeypatch):
    monkeypatch.setenv("CC", "absent-cc -O2")
    assert_refused('"absent-cc" was not found', "install gcc")


def test_missing_python_headers(monkeypatch, tmp_path):
    monkeypatch.setattr(sysconfig, "get_path", lambda name: str(tmp_path))
    assert_refused("headers were not found", "python3-dev")


@pytest.mark.parametrize(
    ("machine", "remedy"), [("x86_64", "dolfinx-solver-real"), ("aarch64", "conda-forge")]
)
def test_remedy_suits_the_platform(monkeypatch, machine, remedy):
    monkeypatch.setitem(sys.modules, "dolfinx", None)
    monkeypatch.setattr("platform.system", lambda: "Linux")
    monkeypatch.setattr("platform.machine", lambda: machine)
    assert_refused("not installed", remedy)
