"""Confidence sets of fits: a search that keeps all that costs little more than its incumbent."""
