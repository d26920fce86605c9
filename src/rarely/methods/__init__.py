"""The algorithms, one a file, each with its formula and its reference. docs/architecture.md adds one."""
