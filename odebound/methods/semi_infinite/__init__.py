"""Constraints without time that hold for all uncertain values (Marendet, Goldsztejn, Chabert and Jermann, 2020)."""
