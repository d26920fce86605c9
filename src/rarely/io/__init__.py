"""What goes to a disk or to another process: result files, checkpoints and users' models.

Both file formats name what they store through `layout`, and are written through `atomic`.
"""
