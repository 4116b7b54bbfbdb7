"""Bases: recipes, certificates, the atlas and file formats."""
