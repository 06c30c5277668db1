#!/usr/bin/env bash
# Build Firedrake into the virtual environment $1, from Debian's and PyPI's packages.
# Each finished stage leaves a stamp, so an interrupted build resumes at the stage it was in.
set -euo pipefail
venv=${1:?usage: build-firedrake.sh VENV}
here=$(dirname "$(readlink -f "$0")")
# shellcheck source=scripts/versions.sh
source "$here/versions.sh"

stage() {
    local name=$1 duration=$2
    [ -e "$venv/stamps/$name" ] && return
    echo "[$((SECONDS / 60)) min] building $name ($duration)"
    # In the background, because `set -e` does not act inside the left side of `||`.
    "build_$name" >>"$venv/build.log" 2>&1 &
    trap 'kill_tree $!; exit 130' INT TERM
    if ! wait $!; then
        tail -n 30 "$venv/build.log"
        echo "Building $name failed; the log is $venv/build.log. Run the command again to resume."
        exit 1
    fi
    touch "$venv/stamps/$name"
}

kill_tree() {
    local children
    children=$(cat /proc/"$1"/task/*/children 2>/dev/null || true)
    kill "$1" 2>/dev/null || true
    for child in $children; do kill_tree "$child"; done
}

build_tools() {
    python3 -m venv "$venv"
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

build_h5py() {
    # The wheel bundles a serial HDF5; checkpoints need the parallel one that PETSc uses.
    CC=mpicc HDF5_MPI=ON HDF5_DIR=$hdf5 \
        pip install --no-cache-dir --no-build-isolation --no-deps --no-binary h5py h5py
}

build_firedrake() {
    pip install petsctools rtree firedrake-rtree libsupermesh loopy "islpy<2026.2"
    CC=mpicc CXX=mpicxx \
        pip install --no-cache-dir --no-build-isolation "firedrake[check]==$FIREDRAKE_VERSION"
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

mkdir -p "$venv/stamps"
hdf5=/usr/lib/$(gcc -dumpmachine)/hdf5/openmpi
export PATH="$venv/bin:$PATH" VIRTUAL_ENV=$venv
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
unset PETSC_DIR PETSC_ARCH PYTHONPATH

stage tools "under a minute"
stage petsc "about 8 minutes"
stage petsc4py "about 3 minutes"
stage h5py "about 2 minutes"
stage firedrake "about 4 minutes"
touch "$venv/stamps/complete"
echo "[$((SECONDS / 60)) min] Firedrake is built"
