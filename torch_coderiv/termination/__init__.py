"""When a solve has succeeded, and the proofs that it cannot. The numbers are in `tolerances.py`."""
