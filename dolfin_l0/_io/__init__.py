"""Layer 2: files and pictures. Meshes, tables, images, ParaView output, plots, checkpoints."""
