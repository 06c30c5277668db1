#!/usr/bin/env bash
# Make the environment of environment.yml in the folder $2, with the package manager $1
# (micromamba, mamba or conda), and install Firedrake into it.
set -euo pipefail
manager=$1 prefix=$2
here=$(dirname "$(readlink -f "$0")")

if [ ! -e "$prefix/stamps/libraries" ]; then
    echo "[0 min] fetching PETSc, MPI and compilers (about a minute on a fast network)"
    rm -rf "$prefix" # half an environment cannot be resumed, but its downloads are kept elsewhere
    CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
        "$manager" env create --quiet --prefix "$prefix" --file "$here/../environment.yml"
    mkdir "$prefix/stamps"
    touch "$prefix/stamps/libraries"
fi
CONDA_PREFIX=$prefix exec bash "$here/install-firedrake.sh"
