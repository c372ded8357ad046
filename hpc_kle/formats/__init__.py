"""Masks in, fields out: everything that knows a file format."""
