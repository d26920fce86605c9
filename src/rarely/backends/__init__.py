"""Running a user's functions on many particles: compiled (`numba`), or vectorized and in Python (`numpy`).

`protocol` is the Backend interface, and `choice` picks one for a model. `loop` moves particles one after
another, for compiled and python models alike. `draws` is the compiled `rng`, and `measure` describes how its
law may be changed. `static` scores the inputs of a static event.
"""
