"""How much less a warm start searches, and how it sizes its runs."""

SEARCH = 0.5  # of one of a whole pilot's searches
COMMON = 0.01  # over this probability, a whole pilot is cheap and may choose plain Monte Carlo
PATIENCE = 12  # times the calls that the runs are expected to take
# The particles of a run, over those that are expected to be needed. Where calls are cheap, a second run costs
# more for its selections than a large first one wastes.
RUN = {"compiled": 1.3, "vectorized": 1.3, "python": 0.4}
