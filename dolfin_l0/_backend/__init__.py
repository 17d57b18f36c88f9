"""Layer 7: PETSc and MPI plumbing, and differences between DOLFINx versions."""
