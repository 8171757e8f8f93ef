"""Kernels for the CPU, compiled by Numba. They come with the extra `fast`."""
