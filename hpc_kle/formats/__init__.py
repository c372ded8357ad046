"""Masks in, expansions and fields out."""
