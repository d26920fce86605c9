"""Seconds a reaction of the futile cycle under rebop, as JSON. The other models are no reaction networks."""

import json
import time

import rebop

START, DURATION = {"kinase": 1, "substrate": 50, "phosphatase": 1, "product": 50}, 2e5

if __name__ == "__main__":
    network, times = rebop.Gillespie(), []
    for enzyme, taken, made in (("kinase", "substrate", "product"), ("phosphatase", "product", "substrate")):
        network.add_reaction(1.0, [enzyme, taken], [f"bound_{enzyme}"], 1.0)
        network.add_reaction(0.1, [f"bound_{enzyme}"], [enzyme, made])
    reactions = len(network.run(START, tmax=DURATION, nb_steps=0, rng=1).time)  # with 0, it keeps every one
    for _ in range(5):
        began = time.process_time()
        network.run(START, tmax=DURATION, nb_steps=1, rng=1)
        times.append(time.process_time() - began)
    print(json.dumps({"futile-cycle": min(times) / reactions}))
