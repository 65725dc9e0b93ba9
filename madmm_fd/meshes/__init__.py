"""Mesh hierarchies: four standard domains, Gmsh files, and refinement that follows curves."""

from madmm_fd.meshes.hierarchies import circle, cube, disc, from_file, lshape, refine, square

__all__ = ["circle", "cube", "disc", "from_file", "lshape", "refine", "square"]
