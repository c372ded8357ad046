"""Sweeps: job files, the store, and the spreading of cases over ranks."""
