"""python -m benchmarks [race | field | tuning | engine | workers | parameters] [options]: a part, or all."""

import sys

from benchmarks import engine, field, parameters, race, tuning, workers

PARTS = {
    part.__name__.removeprefix("benchmarks."): part.main
    for part in (race, field, tuning, engine, workers, parameters)
}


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
