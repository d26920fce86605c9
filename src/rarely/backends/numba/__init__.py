"""The compiled backend: a user's functions inlined into the library's loops by Numba.

`backend` runs the `kernels` of a model on threads. `parameters` and `rewriting` compile them once for all
values of the model's numbers, `layout` says how a state lies in memory, and `lockstep` is the loop that LLVM
vectorises. `agreement` compares compiled functions with the user's own.
"""
