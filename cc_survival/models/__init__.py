"""The mathematics of each model, on NumPy arrays. This package is internal.

A model is a function of one vector of weights, and knows nothing of the design that made them.
A position in that vector is called a *slot*. Start with `protocols`, which says what the rest of
the library may ask of a model.
"""

__all__: list[str] = []
