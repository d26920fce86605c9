"""The chance that a queue reaches 7 customers before it empties, simulated by Ciw with no change to it.

Run `pip install ciw`, then `python ciw_queue.py`. Ciw (Palmer, Knight, Harper and Hawa 2019) simulates
queueing networks event by event. A state is a whole `ciw.Simulation`, and a clone is a deep copy of one.
"""

import math

import ciw

import rarely

ARRIVALS, SERVICES = 1.0, 3.0


def advance(simulation, t, rng):
    """One event. Ciw draws from global streams of its own, so they are seeded from `rng` first."""
    ciw.seed(int(rng.integers(2**63)))
    next_event = simulation.find_next_active_node().next_event_date
    simulation.simulate_until_max_time(math.nextafter(next_event, math.inf))
    return simulation


def first_arrival(rng):
    ciw.seed(int(rng.integers(2**63)))
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(ARRIVALS)],
        service_distributions=[ciw.dists.Exponential(SERVICES)],
        number_of_servers=[1],
    )
    return advance(ciw.Simulation(network), 0, rng)


def customers(simulation):
    return simulation.nodes[1].number_of_individuals


def overflow(length):
    model = rarely.Markov(advance, first_arrival, mode="python")
    return rarely.Hitting(model, customers, above=length, before=0)


def exact(length):
    """The gambler's ruin."""
    return (SERVICES / ARRIVALS - 1) / ((SERVICES / ARRIVALS) ** length - 1)


if __name__ == "__main__":
    method = rarely.FixedEffort(500, levels=range(2, 7))
    print(rarely.estimate(overflow(7), method, runs=1, seed=1, workers=2))
    print(f"The exact answer is {exact(7):.3g}.")
