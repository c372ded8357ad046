"""Products with the covariance matrix by FFT. All compiled code lives here."""
