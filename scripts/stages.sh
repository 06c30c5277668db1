# Lets a set-up script resume after an interruption. It sets $prefix, and defines its stages as
# functions named build_NAME.

# stage NAME DURATION  runs build_NAME, unless a stamp says that it has finished before.
stage() {
    local name=$1 duration=$2
    [ -e "$prefix/stamps/$name" ] && return
    mkdir -p "$prefix/stamps"
    echo "[$((SECONDS / 60)) min] building $name ($duration)"
    # In the background, because `set -e` does not act inside the left side of `||`.
    "build_$name" >>"$prefix/build.log" 2>&1 &
    trap 'kill_tree $!; echo "Interrupted. Run the command again to resume."; exit 130' INT TERM
    if ! wait $!; then
        tail -n 30 "$prefix/build.log"
        echo "Building $name failed; the log is $prefix/build.log. Run the command again to resume."
        exit 1
    fi
    touch "$prefix/stamps/$name"
}

kill_tree() {
    local children
    children=$(cat /proc/"$1"/task/*/children 2>/dev/null || true)
    kill "$1" 2>/dev/null || true
    for child in $children; do kill_tree "$child"; done
}

# The stages below are the same whether PETSc is built from source or comes from conda-forge.

# h5py's wheel bundles a serial HDF5. Checkpoints need the parallel one in $hdf5, which PETSc uses.
build_h5py() {
    CC=mpicc HDF5_MPI=ON HDF5_DIR=$hdf5 \
        pip install --no-cache-dir --no-build-isolation --no-deps --no-binary h5py h5py
}

# Without build isolation, or pip would build a PETSc of its own to compile Firedrake against.
build_firedrake() {
    pip install petsctools rtree firedrake-rtree libsupermesh loopy "islpy<2026.2"
    CC=mpicc CXX=mpicxx \
        pip install --no-cache-dir --no-build-isolation "firedrake[check]==$FIREDRAKE_VERSION"
}
