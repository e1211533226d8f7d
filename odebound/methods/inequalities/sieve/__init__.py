"""Cheap, rigorous bounds of a fit on wide boxes, from enclosures that are cut to the data and restarted."""
