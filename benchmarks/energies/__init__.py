"""The paper's problem and its kin: speed, accuracy, adaptive meshes and goals."""
