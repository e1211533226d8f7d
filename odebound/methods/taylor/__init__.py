"""Taylor models: their arithmetic as native routines, and a validated integrator made of it.

A model is a polynomial in the box's variables, scaled to [-1, 1], and in the step's time, scaled to [0, 1], with a
remainder that bounds its distance from the true function. Coefficients are plain doubles. Every remainder is derived
afterwards from their sizes, so it holds whatever they are.
"""
