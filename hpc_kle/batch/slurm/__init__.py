"""Submitting a sweep to SLURM."""
