"""On thousands of seeded networks: each single cut is repaired by the rules alone, and overloads no link.

It is the check of tests/rules/test_protected_walks.py on more seeds, and it stops at the first fault.
"""

from collections import Counter

from tests.rules.protected_walks import check_network

NETWORKS = 3000


def main():
    tally = Counter()
    for seed in range(NETWORKS):
        check_network(seed, tally)
    print("no fault in", ", ".join(f"{count:,} {what}" for what, count in sorted(tally.items())))


if __name__ == "__main__":
    main()
