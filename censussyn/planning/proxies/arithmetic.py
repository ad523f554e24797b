"""Guessing a number by arithmetic on the clues: sums, differences, products and ratios."""

from collections.abc import Iterator
from itertools import combinations, permutations

import numpy as np

from censussyn.planning.proxies.clues import Clue
from censussyn.planning.proxies.relations import shortlist, signed_sums, weighted_sum
from censussyn.planning.proxies.scoring import MIN_ERRORS, Recovery, Truth

_TRAINING_RECORDS = 1_500
_IN_PRODUCTS = 5


def by_arithmetic(truth: Truth, clues: list[Clue], training: np.ndarray, tried: np.ndarray) -> list[Recovery]:
    """The best relation of each form, learnt on the rows `training`, with the simplest forms first."""
    # A column that is mostly zero would be fitted best by the relation "it is zero".
    training = training[truth.values[training] != truth.blind]
    training = training[:: len(training) // _TRAINING_RECORDS + 1]
    if truth.column.categorical or len(training) < MIN_ERRORS:
        return []
    numbers = {clue: values for clue in clues if (values := clue.numbers()) is not None}
    clues = [clue for clue, values in numbers.items() if np.isfinite(values[training]).sum() >= MIN_ERRORS]
    if not clues:
        return []
    taught, tested = (np.array([numbers[clue][rows] for clue in clues]).T for rows in (training, tried))
    response, width = truth.values[training], np.maximum(truth.tolerance[training], truth.unit / 2)
    with np.errstate(all="ignore"):
        guesses = [*_sums(taught, response, width, tested), *_products(taught, response, width, tested)]
        return [truth.judge([clues[at] for at in sorted(set(used))], guess, tried) for used, guess in guesses]


_Guesses = Iterator[tuple[list[int], np.ndarray]]


def _sums(terms: np.ndarray, response: np.ndarray, widths: np.ndarray, tested: np.ndarray) -> _Guesses:
    likely, width = shortlist(terms, response), float(np.median(widths))
    for relation in (*signed_sums(terms, response, likely, width), *weighted_sum(terms, response, likely, width)):
        yield relation.terms.tolist(), relation(tested)

    # Sums whose terms are products and ratios, such as a total less the hours times the rate.
    few = likely[:_IN_PRODUCTS]
    parts = [(a, a, 0) for a in likely] + [(a, b, 1) for a, b in combinations(few, 2)]
    first, second, power = np.array(parts + [(a, b, -1) for a, b in permutations(few, 2)]).T
    terms, tested = (values[:, first] * values[:, second] ** power for values in (terms, tested))
    for relation in weighted_sum(terms, response, [], width):
        yield [*first[relation.terms], *second[relation.terms]], relation(tested)


def _products(terms: np.ndarray, response: np.ndarray, widths: np.ndarray, tested: np.ndarray) -> _Guesses:
    """Sums of logarithms."""
    usable = response != 0
    if usable.sum() < MIN_ERRORS:
        return
    terms, response, width = terms[usable], response[usable], float(np.median(np.abs(widths / response)[usable]))
    logs, logged = np.log(np.abs(np.where(terms == 0, np.nan, terms))), np.log(np.abs(response))
    likely = shortlist(logs, logged)
    for relation in (*signed_sums(logs, logged, likely, width), *weighted_sum(logs, logged, likely, width)):
        signs, tested_signs = (np.sign(values[:, relation.terms]).prod(axis=1) for values in (terms, tested))
        sign = -1 if np.nansum(signs * np.sign(response)) < 0 else 1
        yield relation.terms.tolist(), sign * tested_signs * np.exp(relation(np.log(np.abs(tested))))
