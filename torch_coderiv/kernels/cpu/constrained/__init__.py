"""Small dense QPs and LPs with constraints, one problem at a time.

`forward.py` and `backward.py` are the entries. A problem is read into a `Model`, a `Basis` follows
its active set, and `dual_active_set.py` is the algorithm.
"""
