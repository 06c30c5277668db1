#!/usr/bin/env bash
# Build Firedrake into the virtual environment $1, from Debian's and PyPI's packages.
# An interrupted build resumes at the stage it was in.
set -euo pipefail
prefix=${1:?usage: build-firedrake.sh FOLDER}
here=$(dirname "$(readlink -f "$0")")
# shellcheck source=scripts/versions.sh
source "$here/versions.sh"
# shellcheck source=scripts/stages.sh
source "$here/stages.sh"

build_tools() {
    python3 -m venv "$prefix"
    pip install --upgrade pip setuptools wheel
    pip install cython numpy pybind11 pkgconfig mpi4py
}

build_petsc() {
    # Debian 12's hypre is too old for this PETSc; the solver needs only GAMG and MUMPS.
    local options=(
        --with-fortran-bindings=0 --with-x=0 "--with-make-np=$(nproc)"
        --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2
        --with-mumps --with-metis --with-suitesparse --with-zlib
        --with-scalapack-lib=-lscalapack-openmpi
        --with-hdf5-include=/usr/include/hdf5/openmpi
        "--with-hdf5-lib=[$hdf5/libhdf5_hl.so,$hdf5/libhdf5.so]"
        --with-ptscotch-include=/usr/include/scotch
        "--with-ptscotch-lib=[-lptesmumps,-lptscotch,-lptscotcherr,-lesmumps,-lscotch,-lscotcherr]"
    )
    PETSC_CONFIGURE_OPTIONS="${options[*]}" \
        pip install --no-cache-dir --no-build-isolation "petsc==$PETSC_VERSION"
}

build_petsc4py() {
    pip install --no-cache-dir --no-build-isolation --no-deps "petsc4py==$PETSC_VERSION"
}

compilers=(build-essential gfortran cmake ninja-build patchelf pkg-config bison flex)
libraries=(
    zlib1g-dev openmpi-bin libopenmpi-dev libopenblas-dev libhdf5-openmpi-dev libhwloc-dev
    libmumps-ptscotch-dev libmumps-dev libscalapack-openmpi-dev libptscotch-dev libmetis-dev
    libsuitesparse-dev
)
python=()
if [ "$(command -v python3 || echo /usr/bin/python3)" -ef /usr/bin/python3 ] ||
    ! command -v python3 >/dev/null; then
    python=(python3 python3-dev python3-venv)
fi
bash "$here/install-packages.sh" "${compilers[@]}" "${libraries[@]}" "${python[@]}"

hdf5=/usr/lib/$(gcc -dumpmachine)/hdf5/openmpi
export PATH="$prefix/bin:$PATH" VIRTUAL_ENV=$prefix
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
unset PETSC_DIR PETSC_ARCH PYTHONPATH

stage tools "under a minute"
stage petsc "about 8 minutes"
stage petsc4py "about 3 minutes"
stage h5py "about 2 minutes"
stage firedrake "about 4 minutes"
touch "$prefix/stamps/complete"
echo "[$((SECONDS / 60)) min] Firedrake is built"
