"""The solver for min f(x) with g(x) < 0 and h(x) = 0. It knows nothing of SciPy's forms.

Equation numbers are those of Herskovits (1992); docs/algorithm.md ties them to the code.
"""
