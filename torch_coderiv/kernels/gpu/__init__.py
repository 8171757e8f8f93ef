"""Kernels in Triton, with one problem for each program. Only `programs/` imports Triton.

No answer of theirs is taken on trust: plain torch checks each, and takes over where one fails.
"""
