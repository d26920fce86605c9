"""Checks that the model that runs is the one that the user wrote.

Compiling, copying and clocking can each turn correct Python into another model. None of these checks looks
for a known fault: each tests a property that the estimators rest on, at states that the work really met.
"""
