# The compilers and compiled libraries that Firedrake needs, for Linux. ./run uses this file.
# By hand:
#     conda env create -f environment.yml
#     conda activate mvpe_fd
#     bash scripts/install-firedrake.sh
name: mvpe_fd
channels:
  - conda-forge
dependencies:
  - python=3.12
  - openmpi
  - mpi4py
  - petsc=3.26.*=*real* # the release that Firedrake 2026.10 pins; it includes MUMPS
  - petsc4py=3.26.*
  - hdf5=*=mpi_openmpi_* # h5py is left out: conda-forge links it to another HDF5 than PETSc
  - numpy
  - scipy

  # To build Firedrake. It also needs the C compiler whenever it meets a new form.
  - c-compiler
  - cxx-compiler
  - fortran-compiler
  - cmake
  - ninja
  - pkg-config
  - cython
  - pybind11
  - pkgconfig
  - setuptools>=77.0.3
  - wheel
  - pip

  # Gmsh's wheel links to these, even when it opens no window. They are far smaller than
  # conda-forge's own Gmsh with its dependencies.
  - fontconfig
  - libgl
  - libglu
  - xorg-libxcursor
  - xorg-libxfixes
  - xorg-libxft
  - xorg-libxinerama
  - xorg-libxrender
variables:
  OMP_NUM_THREADS: "1"
