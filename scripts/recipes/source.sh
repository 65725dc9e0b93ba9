# shellcheck shell=bash
# The steps of scripts/build-stack that compile PETSc on Debian's libraries.

STEPS=(system_packages virtual_environment petsc_configure petsc_compile firedrake tools)
EXPECTED_MINUTES=20
NEEDED_MEGABYTES=2000
OLDEST_PYTHON=3.11
# No hypre: Debian 12 ships 2.26, which this PETSc does not compile against.
SYSTEM_PACKAGES=(build-essential gfortran libopenmpi-dev openmpi-bin libopenblas-dev
    libhdf5-openmpi-dev libptscotch-dev libmumps-ptscotch-dev libscalapack-openmpi-dev
    libhwloc-dev zlib1g-dev pkg-config ninja-build bison flex)

petsc_source=$stack/src/petsc-$PETSC_VERSION

check_system() {
    local python=python3 version
    if ! command -v apt-get >/dev/null; then
        refuse "there is no active Firedrake venv, and building one needs micromamba, mamba or conda," \
            "or else apt (Debian or Ubuntu). See docs/install.md."
    fi
    # A build that resumes keeps the Python that it began with.
    ! finished virtual_environment || python=$stack/venv/bin/python
    version=$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])' 2>/dev/null) || version=none
    if [ "$version" = none ] || ! printf '%s\n' "$OLDEST_PYTHON" "$version" | sort -C -V; then
        ! finished virtual_environment || say "Delete $stack, which was begun with that Python."
        refuse "Firedrake needs Python $OLDEST_PYTHON or later as python3 on the PATH; found: $version."
    fi
}

prepare() {
    say "With micromamba, mamba or conda on the PATH it takes under 5 minutes, and no root: see docs/install.md."
    mapfile -t missing < <(missing_packages)
    sudo=()
    if [ ${#missing[@]} -gt 0 ]; then
        say "System packages to install with apt: ${missing[*]}"
        rm -f "$stack/stamps/system_packages"
        if [ "$(id -u)" -ne 0 ]; then
            sudo=(sudo)
            sudo true || { say "installing them needs sudo, or an administrator."; exit 1; }
        fi
    fi
}

missing_packages() {
    local package wanted=("${SYSTEM_PACKAGES[@]}")
    python3 -c 'import ensurepip' 2>/dev/null || wanted+=(python3-venv)
    python3 -c 'import os, sys, sysconfig
sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' 2>/dev/null || wanted+=(python3-dev)
    for package in "${wanted[@]}"; do
        [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || echo "$package"
    done
}

system_packages() {
    [ ${#missing[@]} -gt 0 ] || return 0
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive dpkg --configure -a
    "${sudo[@]}" apt-get update
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "${missing[@]}"
}

virtual_environment() {
    python3 -m venv --clear "$stack/venv"
    pip install -U pip setuptools wheel
}

petsc_configure() {
    local arch
    arch=$(gcc -print-multiarch)
    rm -rf "$stack/src"
    mkdir "$stack/src"
    cd "$stack/src"
    pip download --no-deps --no-binary petsc --no-build-isolation "petsc==$PETSC_VERSION"
    tar xf "petsc-$PETSC_VERSION.tar.gz"
    cd "$petsc_source"
    python ./configure --prefix="$stack/petsc" \
        --with-debugging=0 --with-c2html=0 --with-fortran-bindings=0 --with-x=0 --with-cudac=0 \
        --with-shared-libraries=1 --with-strict-petscerrorcode \
        --with-cc=mpicc --with-cxx=mpicxx --with-fc=mpif90 \
        COPTFLAGS="-O3 -march=native" CXXOPTFLAGS="-O3 -march=native" FOPTFLAGS=-O2 \
        --with-hdf5-include=/usr/include/hdf5/openmpi \
        --with-hdf5-lib="-L/usr/lib/$arch/hdf5/openmpi -lhdf5_hl -lhdf5" \
        --with-ptscotch-include=/usr/include/scotch \
        --with-ptscotch-lib="-lptesmumps -lptscotch -lptscotcherr -lesmumps -lscotch" \
        --with-scalapack-lib=-lscalapack-openmpi \
        --with-mumps-include=/usr/include \
        --with-mumps-lib="-ldmumps_ptscotch -lmumps_common_ptscotch -lpord_ptscotch" \
        --with-zlib
}

petsc_compile() {
    make -C "$petsc_source" MAKE_NP="$(nproc)" all
    make -C "$petsc_source" install
}

firedrake() {
    cd "$stack"
    # CFLAGS reach the Cython wrappers only; at the default level petsc4py alone takes over 5 minutes.
    PETSC_DIR="$stack/petsc" PETSC_ARCH='' CC=mpicc CXX=mpicxx CFLAGS="-O1 -g0" \
        HDF5_MPI=ON HDF5_DIR="/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi" \
        pip install --no-binary h5py "firedrake[check,vtk]==$FIREDRAKE_VERSION"
}
