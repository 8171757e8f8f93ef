"""QPs with a definite `Q` and few constraints, through the programs for their dual."""
