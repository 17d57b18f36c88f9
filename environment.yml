# conda env create -f environment.yml && conda activate dolfin-l0 && pip install .
name: dolfin-l0
channels:
  - conda-forge
dependencies:
  - python>=3.10
  - fenics-dolfinx>=0.9,<0.12
  - petsc=*=*real*
  - petsc4py
  - mpich
  - threadpoolctl
  - c-compiler
  - scipy
  - pyvista
  - matplotlib
  - meshio
  - h5py
  - python-gmsh
  - tqdm
  - pillow
  - imagecodecs
  - beautifulsoup4
  - tifffile
  - pytest
  - pytest-xdist
  - pip
  - pip: [checkpoint_schedules]
