"""Noise laws: what users state (`law`), and the pieces in which kernels hold it (`pieces`, `approximation`)."""
