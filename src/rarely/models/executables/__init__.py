"""Simulators that are executables: `Program`, whose states are folders, and `Executable`, a static score.

`program` has the two public classes. `commands` runs an executable, `folders` looks after its files, and
`output` reads a score from what it printed.
"""
