"""The algorithms, one a file, each with its formula and its reference. `method` says how to add one."""
