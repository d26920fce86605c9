"""python -m benchmarks [race | tuning | engine | workers] [options]: one part with its options, or all."""

import sys

from benchmarks import engine, race, tuning, workers

PARTS = {"race": race.main, "tuning": tuning.main, "engine": engine.main, "workers": workers.main}


def main(arguments: list[str]) -> int:
    if not arguments:
        statuses = []
        for part in PARTS.values():
            statuses.append(part([]))
            print()
        return max(statuses)
    if arguments[0] not in PARTS:
        print(__doc__, file=sys.stderr)
        return 2
    return PARTS[arguments[0]](arguments[1:])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
