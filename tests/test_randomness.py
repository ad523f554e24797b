import numpy as np
from numba import njit
from scipy import stats

from censussyn.randomness import Stream, philox


def test_philox_gives_the_published_answers():
    run = njit(lambda words: philox(words[0], words[1], words[2], words[3], words[4], words[5]))
    assert run(np.zeros(6, np.uint64)) == (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)
    assert run(np.full(6, 0xFFFFFFFF, np.uint64)) == (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)


def test_a_number_depends_on_its_record_and_labels_alone():
    stream, records = Stream.from_seed(1), np.arange(5_000)
    numbers = stream.child("a", 1).uniforms(records)
    assert (stream.child("a", 1).uniforms(records[::-7]) == numbers[:, ::-7]).all()
    others = [
        numbers[1],
        stream.child("a", 2).uniforms(records)[0],
        Stream.from_seed(2).child("a", 1).uniforms(records)[0],
    ]
    assert np.abs(np.corrcoef(numbers[0], others)[0, 1:]).max() < 0.05
    assert stats.kstest(numbers.ravel(), "uniform").pvalue > 0.01


def test_shuffle_is_a_uniform_permutation_even_of_a_tiny_group():
    groups, ranks = np.repeat(np.arange(24_000), 4), np.tile(np.arange(4), 24_000)
    places = Stream.from_seed(1).shuffle(groups, ranks, np.full(24_000, 4)).reshape(-1, 4)
    assert (np.sort(places) == np.arange(4)).all()
    counts = np.unique(places, axis=0, return_counts=True)[1]
    assert len(counts) == 24
    assert stats.chisquare(counts).pvalue > 0.01


def test_shuffle_handles_more_records_than_32_bits_count():
    places = Stream.from_seed(1).shuffle(np.zeros(5_000), np.arange(5_000), np.array([9 * 10**9]))
    assert stats.kstest(places / 9e9, "uniform").pvalue > 0.01
