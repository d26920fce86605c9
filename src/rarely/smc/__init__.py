"""Sequential Monte Carlo: what the methods are built from.

An `engine` starts and moves particles. A `population` holds them with their weights and Eve indices, and a
resampler, made from the schemes of `resampling`, selects among them. `loop` alternates the two, `branching`
follows trees of paths, and `markov_moves` moves the inputs of a static event. `observers` make the record.
"""
