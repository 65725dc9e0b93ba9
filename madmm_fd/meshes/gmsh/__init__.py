"""Reads Gmsh files."""
