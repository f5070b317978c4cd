"""Derivatives of an answer: `sensitivity` and `inverse_hessian`.

`analysis.py` has the main loop, and `valleys.py` repeats it in other variables where the problem is
ill-conditioned. Once the difference steps are chosen, every derivative is held in units of those
steps, so that the user's units cancel.
"""
