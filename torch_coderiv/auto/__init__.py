"""`method="auto"`: the table in `stages.py`, and a file for each stage."""
