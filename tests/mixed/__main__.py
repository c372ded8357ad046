"""Run the cases of the seeds FIRST to LAST. Print a line for each failure, and then a summary."""

import argparse
import sys

from threadpoolctl import threadpool_limits

from tests.mixed import running


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.mixed", description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    arguments = parser.parse_args()
    if not 0 <= arguments.first <= arguments.last:
        parser.error("The first seed must be at least 0, and at most the last.")
    outcomes = []
    with threadpool_limits(1):
        for seed in range(arguments.first, arguments.last + 1):
            outcomes.append(running.run(seed))
            for line in outcomes[-1].lines():
                print(line, flush=True)
    print(running.summary(outcomes))
    return int(any(outcome.failures for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
