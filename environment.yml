# The compiled libraries that Firedrake builds against. Firedrake itself comes from PyPI, and needs
# a flag that this file cannot pass: docs/how-to/install.md has the commands that follow
#     conda env create -f environment.yml
name: mvpe_fd
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - c-compiler
  - cxx-compiler
  - fortran-compiler
  - cmake
  - ninja
  - pkg-config
  - openmpi
  - mpi4py
  - petsc=3.26.*=*real* # the release that Firedrake 2026.10 pins; it includes MUMPS
  - petsc4py=3.26.*
  - hdf5=*=mpi_openmpi_* # checkpoints need h5py and PETSc on one parallel HDF5
  - h5py=*=mpi_openmpi_*
  - cython
  - pybind11
  - pkgconfig
  - setuptools>=77.0.3
  - wheel
  - pip
  - numpy
  - scipy
  - matplotlib-base
  - meshio
  - openpyxl
  - python-gmsh
  - tomli-w
  - tqdm
  - pytest
  - pytest-xdist
variables:
  OMP_NUM_THREADS: "1"
