"""The backends that leave a user's functions as they are: `python`, `vectorized` and `program`.

The first two each give a Transition its arithmetic (`list_operations`, `array_operations`) and its calls of
the user's functions (`python_calls`, `batch_calls`). `changed` is their `rng` under a change of measure.
"""
