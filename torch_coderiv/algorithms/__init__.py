"""`method="auto"`: a file for each algorithm, and the table in `stages.py`."""
