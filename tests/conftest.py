import gc
import os
import signal
import subprocess

import cores
import pytest

os.environ["MPLBACKEND"] = "agg"
# PETSc reads pytest's own arguments as options, and would list them as unused.
os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"
# PyOP2 keeps each kernel anyway, so loopy's own copies on disk only take time.
os.environ["LOOPY_NO_CACHE"] = "1"
# Generating kernels makes millions of objects, and collecting them takes a tenth of the suite.
gc.set_threshold(50_000, 20, 20)
# A job that a script starts in the background ignores Ctrl-C, and so would its children.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    """Turns `slow_cases` and `quick_cases` into `full_size` marks on a test's cases."""
    cases = yield
    for case in cases if isinstance(cases, list) else []:
        for name, is_slow_if_named in (("slow_cases", True), ("quick_cases", False)):
            if mark := case.get_closest_marker(name):
                unknown = set(mark.args) - {other.callspec.id for other in cases}
                assert not unknown, f"{case.originalname} has no cases {unknown}"
                if (case.callspec.id in mark.args) == is_slow_if_named:
                    case.add_marker(pytest.mark.full_size)
    return cases


@pytest.fixture(scope="session", autouse=True)
def quick_compiler(tmp_path_factory):
    """GCC spends half of a small kernel's time on petsc.h. Every kernel starts with these includes,
    and GCC takes a precompiled header in place of the first if the flags are the same."""
    import petsctools
    from pyop2.compilation import set_default_compiler, sniff_compiler

    name = petsctools.get_petscvariables()["CC"]
    set_default_compiler(name)  # Or PyOP2 asks for its version again before each kernel.
    folder = tmp_path_factory.mktemp("headers")
    (folder / "all.h").write_text("#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n")
    compiler = sniff_compiler(name)(petsctools.get_petsc_dirs(prefix="-I", subdir="include"))
    # Without -c, an MPI wrapper adds its libraries and tries to link.
    words = ["-c", "-x", "c-header", "all.h", "-o", "complex.h.gch"]
    subprocess.run([compiler.cc, *compiler.cflags, *words], cwd=folder, check=True)
    os.environ["CPATH"] = os.pathsep.join(filter(None, [str(folder), os.getenv("CPATH")]))


@pytest.fixture(scope="session")
def shared_cores(tmp_path_factory):
    cores.share_through(tmp_path_factory.getbasetemp().parent)


@pytest.fixture(autouse=True)
def one_core(shared_cores):
    with cores.one_taken():
        yield


@pytest.fixture
def as_if_large(monkeypatch):
    """Small meshes get what large ones do: a model from a coarser mesh, and multigrid."""
    monkeypatch.setattr("madmm_fd.tuning.Sizes.first_model", 60)
    monkeypatch.setattr("madmm_fd.tuning.Sizes.small", dict.fromkeys((1, 2, 3), 30))
