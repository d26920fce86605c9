"""The questions that users ask: `estimate`, `quantile`, `mean_time` and `step_bias`.

Each checks its `options`, opens the `resources` that they name, and makes one or more studies. A `study` is
a pilot and then batches of runs, until a `stopping` rule is met. Its `store` lets a later call resume it.
"""
