"""The published methods, mostly one in each folder. The files at this level are what they share."""
