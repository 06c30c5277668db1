#!/usr/bin/env bash
# Install Firedrake into the active conda environment, which environment.yml has made.
# An interrupted installation resumes at the stage it was in.
set -euo pipefail
here=$(dirname "$(readlink -f "$0")")
# shellcheck source=scripts/versions.sh
source "$here/versions.sh"
# shellcheck source=scripts/stages.sh
source "$here/stages.sh"

prefix=${CONDA_PREFIX:-}
if [ -z "$prefix" ] || ! compgen -G "$prefix/conda-meta/petsc4py-*.json" >/dev/null; then
    echo "Activate the environment of environment.yml first: conda activate mvpe_fd" >&2
    exit 2
fi

# These settings go into the environment's own files, so that its users need set no variable.
# `sed -i` writes a new file, which matters: the old one is a hard link into conda's package cache.
configure_open_mpi() {
    # PyOP2 chooses its flags by the compiler's name, and does not know x86_64-conda-linux-gnu-cc.
    sed -i --follow-symlinks "s|^compiler=.*|compiler=$prefix/bin/gcc|" \
        "$prefix/share/openmpi/mpicc-wrapper-data.txt"
    sed -i --follow-symlinks "s|^compiler=.*|compiler=$prefix/bin/g++|" \
        "$prefix/share/openmpi/mpicxx-wrapper-data.txt"

    # Probing for fabrics that a workstation lacks takes a second at each start, and an IPv6
    # interface that cannot be used prints a warning. Shared memory, TCP and UCX remain.
    local settings=$prefix/etc/openmpi-mca-params.conf
    local lines="# Added by mvpe_fd, once:\nbtl = ^ofi,uct,openib\nbtl_tcp_disable_family = 6"
    grep -q '^# Added by mvpe_fd' "$settings" || sed -i "\$a $lines" "$settings"
}

hdf5=$prefix
export PATH="$prefix/bin:$PATH" PETSC_DIR=$prefix
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
unset PETSC_ARCH PYTHONPATH VIRTUAL_ENV

configure_open_mpi
stage h5py "about 2 minutes"
stage firedrake "about 2 minutes"
touch "$prefix/stamps/complete"
echo "[$((SECONDS / 60)) min] Firedrake is installed"
