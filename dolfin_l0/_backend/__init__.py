"""Layer 5: PETSc and MPI plumbing, and differences between DOLFINx versions."""
