"""python -m benchmarks [race | engine] [options]: one part with its options, or both."""

import sys

from benchmarks import engine, race

PARTS = {"race": race.main, "engine": engine.main}


def main(arguments: list[str]) -> int:
    if not arguments:
        status = race.main([])
        print()
        return max(status, engine.main([]))
    if arguments[0] not in PARTS:
        print(__doc__, file=sys.stderr)
        return 2
    return PARTS[arguments[0]](arguments[1:])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
