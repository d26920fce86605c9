"""Doing the work on threads, processes or a cluster, with the same bits as in one process.

The `scheduler` shares out whole runs, and the wrapper in `backend` the particles of one stage. Both send
`tasks` through `executors`, of which `processes` is our own. `progress` and `signals` let work be stopped.
"""
