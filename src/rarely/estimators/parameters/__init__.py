"""Questions about an event that depends on parameters: `sweep`, `sensitivity` and `calibrate`.

Each solves the event at several points, through a `Family`. Begin with `family`, and then `sweep`.
"""
