"""Maoz, Tkačik, Esteki, Kiani and Schneidman (PNAS 2020): the circuit and the echo rule."""
