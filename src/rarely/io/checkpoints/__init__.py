"""The folder from which a study resumes. docs/clusters.md describes its format.

A `checkpoint` holds a `label`, which knows its study by the digests of `identity`; the finished runs; and a
`journal` of the work under way. The last two are files of `records`, whose names are in `schema`.
"""
