"""Simulated sets of molecules and conformers, and how often the intervals hold the truth there."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.random import Generator

from optbench.conformer import Floats, Ints
from optbench.stats import clustered, comparison

SHARES = (0.5, 0.7, 0.8, 0.9, 0.95, 0.99)  # the intervals treat 1 - share alike
LIKENESS = (0.0, 0.3, 1.0)  # the correlation between two conformers of one molecule
POINTS = (3, 5, 10, 15)
SEVERAL, ONE, LOPSIDED = ("2", "20", "1 to 20"), ("1",), ("lopsided",)

Shape = tuple[int, int]  # sets, molecules
Draw = Callable[[Generator, Shape], Floats]
# Each has a mean of 0 and a variance of 1.
TAILS: dict[str, Draw] = {
    "normal": lambda random, shape: random.normal(size=shape),
    "exponential": lambda random, shape: random.exponential(size=shape) - 1,
    "log-normal": lambda random, shape: (random.lognormal(size=shape) - 1.64872) / 2.16120,
    "1 in 20 far out": lambda random, shape: (
        (random.normal(size=shape) + 20 * (random.random(shape) < 0.05) - 1) / 20**0.5
    ),
}


def sizes_of(random: Generator, layout: str, shape: Shape) -> Ints:
    """Return each molecule's number of conformers. Lopsided: a fifth have 20, and the rest 1."""
    if layout == "lopsided":
        return np.where(random.random(shape) < 0.2, 20, 1)
    return random.integers(1, 21, shape) if layout == "1 to 20" else np.full(shape, int(layout))


def rates(random: Generator, share: float, likeness: float, shape: Shape) -> Floats:
    """Return each molecule's chance of success."""
    if likeness in (0, 1):
        return 1.0 * (random.random(shape) < share) if likeness else np.full(shape, share)
    return random.beta(share * (1 / likeness - 1), (1 - share) * (1 / likeness - 1), shape)


def covered(ends: tuple[Floats, Floats], truth: float) -> float:
    """Return the percentage of intervals that hold the truth."""
    return float(100 * np.mean((ends[0] <= truth) & (truth <= ends[1])))


def shares(random: Generator, sizes: Ints) -> Iterator[float]:
    """Yield the coverage of a share in each case."""
    for share, likeness in itertools.product(SHARES, LIKENESS if sizes.max() > 1 else [1.0]):
        successes = random.binomial(sizes, rates(random, share, likeness, sizes.shape))
        ends = clustered.share_ends(1.0 * successes, 1.0 * sizes, stepped=sizes.max() > 1)
        yield covered(ends, share)


def shares_by_size(random: Generator, sizes: Ints) -> Iterator[float]:
    """Yield the same where molecules of over 10 conformers wholly fail more often."""
    large = sizes > 10
    for failing in (0.2, 0.5, 0.9):
        successes = sizes * (random.random(sizes.shape) > np.where(large, failing, 0.05))
        truth = 1 - np.average(np.where(large, failing, 0.05), weights=sizes)
        yield covered(clustered.share_ends(1.0 * successes, 1.0 * sizes), float(truth))


def differences(random: Generator, sizes: Ints) -> Iterator[float]:
    """Yield the coverage of a paired difference of shares, where whole molecules gain or lose."""
    for gain, loss in ((0.02, 0), (0.1, 0), (0.3, 0), (0.1, 0.1), (0.3, 0.1), (0.6, 0.2)):
        change = random.choice([1.0, -1.0, 0.0], sizes.shape, p=[gain, loss, 1 - gain - loss])
        yield covered(comparison.score_test(change * sizes, 1.0 * sizes)[1:], gain - loss)


def unlike_differences(random: Generator, sizes: Ints) -> Iterator[float]:
    """Yield the same where the two runs' molecules have chances of success of their own."""
    for (first, second), likeness in itertools.product(((0.5, 0.5), (0.9, 0.7)), LIKENESS[:2]):
        wins = [random.binomial(sizes, rates(random, share, likeness, sizes.shape))
                for share in (first, second)]  # fmt: skip
        ends = comparison.score_test(1.0 * (wins[0] - wins[1]), 1.0 * sizes)[1:]
        yield covered(ends, first - second)


def stops(random: Generator, sizes: Ints) -> Iterator[float]:
    """Yield the coverage of the interval at which `--precision` stops."""
    sets, molecules = sizes.shape
    # Each set's conformers in a random order, as the numbers of their molecules; then padding.
    present = (np.arange(sizes.max()) < sizes[..., None]).reshape(sets, -1)
    order = np.argsort(random.random(present.shape) - present, axis=1) // sizes.max()
    cells, luck = order + molecules * np.arange(sets)[:, None], random.random(order.shape)
    total = sizes.sum(axis=1)
    for share, likeness in itertools.product(SHARES, LIKENESS[1:] if sizes.max() > 1 else [1.0]):
        success = luck < rates(random, share, likeness, sizes.shape).ravel()[cells]
        for points in POINTS:
            wins, seen = np.zeros((2, sets, molecules))
            done, size = 0 * total, np.minimum(clustered.first_size(points), total)
            while (going := np.flatnonzero(size > done)).size:
                lengths = (size - done)[going]
                rows = np.repeat(going, lengths)
                places = np.arange(len(rows)) + np.repeat(size[going] - lengths.cumsum(), lengths)
                for counts, weights in ((seen, None), (wins, success[rows, places])):
                    counts += np.bincount(cells[rows, places], weights, seen.size).reshape(sets, -1)
                done = size.copy()
                wanted = clustered.next_size(wins[going], seen[going], points)
                size[going] = np.minimum(wanted, total[going])
            yield covered(clustered.share_ends(wins, seen, stepped=sizes.max() > 1), share)


def means(tail: str) -> Callable[[Generator, Ints], Iterator[float]]:
    """Return the cases of a mean: a molecule's part has this tail, and a conformer's is normal."""

    def cases(random: Generator, sizes: Ints) -> Iterator[float]:
        for likeness in LIKENESS:
            own = np.sqrt((1 - likeness) * sizes) * random.normal(size=sizes.shape)
            sums = np.sqrt(likeness) * sizes * TAILS[tail](random, sizes.shape) + own
            yield covered(clustered.mean_ends(sums, 1.0 * sizes), 0)

    return cases


def paired_means(tail: str) -> Callable[[Generator, Ints], Iterator[float]]:
    """Return the case of a paired mean whose differences have this tail, alike in a molecule."""

    def cases(random: Generator, sizes: Ints) -> Iterator[float]:
        sizes = sizes[: len(sizes) // 2]  # each set takes thousands of splits
        sums = sizes * TAILS[tail](random, sizes.shape)
        _, low, high = np.array(list(map(comparison.sign_flip_test, sums, 1.0 * sizes))).T
        yield covered((low, high), 0)

    return cases


def spreads(random: Generator, sizes: Ints) -> Iterator[float]:
    """Yield the coverage of the standard deviation of normal terms, equal within a molecule."""
    terms = random.normal(size=sizes.shape)
    terms -= np.average(terms, axis=1, weights=sizes, keepdims=True)
    yield covered(clustered.mean_ends(sizes * terms**2, 1.0 * sizes), 1)


Cases = Callable[[Generator, Ints], Iterator[float]]
ROWS: dict[str, tuple[Cases, Sequence[str]]] = {
    "shares": (shares, SEVERAL + LOPSIDED),
    "shares, large molecules fail more": (shares_by_size, ("1 to 20", *LOPSIDED)),
    "shares, one conformer each": (shares, ONE),
    "shares where --precision stops": (stops, SEVERAL),
    "the same, one conformer each": (stops, ONE),
    "paired differences of shares": (differences, ONE + SEVERAL + LOPSIDED),
    "the same, unlike conformers": (unlike_differences, SEVERAL + LOPSIDED),
    **{f"paired means, {tail}": (paired_means(tail), ("1 to 20",)) for tail in list(TAILS)[:3]},
    **{f"means, {tail}": (means(tail), ONE + SEVERAL) for tail in TAILS},
    **{f"means, {tail}, lopsided": (means(tail), LOPSIDED) for tail in ("normal", "exponential")},
    "rmsd_std, normal": (spreads, ONE + SEVERAL),
}


def coverages(row: str, molecules: int, sets: int) -> list[float]:
    """Return the coverage in each case of a row."""
    random, (cases, layouts) = np.random.default_rng(molecules), ROWS[row]
    shape = sets, molecules
    return [c for layout in layouts for c in cases(random, sizes_of(random, layout, shape))]
