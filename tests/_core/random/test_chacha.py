import copy
import hashlib
import pickle

import numpy as np
import pytest
import randomgen
from scipy import stats

from basin._core.random.chacha import ChaCha8, key_of
from basin.framework.random import RandomStream

pytestmark = pytest.mark.usefixtures("instruction_set")


def oracle(seed, counter=0):
    key = sum(word << (32 * i) for i, word in enumerate(key_of(seed)))
    return randomgen.ChaCha(key=key, counter=counter, rounds=8)


def test_the_zero_key_gives_the_published_bytes():
    start = ChaCha8((0,) * 8).bits(2).astype("<u8").tobytes()
    assert start.hex() == "3e00ef2f895f40d67f5bb8e81f09a5a1"


def test_a_seed_is_expanded_as_in_rand_core():
    expected = [12578764544318200737, 17529487244874322312, 7886285670807131020]
    assert ChaCha8(42).bits(3).tolist() == expected


def test_a_long_stream_in_odd_pieces_matches_randomgen():
    stream = ChaCha8(7)
    pieces = np.concatenate([stream.bits(size) for size in [0, 1, 127, 129, 5, 1_000_003]])
    np.testing.assert_array_equal(pieces, oracle(7).random_raw(pieces.size))


def test_the_block_counter_carries_past_32_bits():
    stream = ChaCha8(7)
    stream.position = 8 * (2**32 - 3)
    expected = oracle(7, counter=2 * stream.position).random_raw(200)
    np.testing.assert_array_equal(stream.bits(200), expected)


def test_streams_and_the_high_bits_of_a_seed_matter():
    streams = [ChaCha8(1), ChaCha8(1, 1), ChaCha8(1, 2**32), ChaCha8(1 + 2**64), ChaCha8(2**64)]
    assert len({stream.bits(1).item() for stream in streams}) == len(streams)


def test_uniform_numbers_are_uniform():
    numbers = ChaCha8(1).uniform(100_000)
    assert numbers.min() >= 0 and numbers.max() < 1
    assert stats.kstest(numbers, "uniform").pvalue > 0.001


def test_normals_are_the_box_muller_transform_of_the_outputs():
    radial, angular = ChaCha8(3).bits((5000, 2, 8)).transpose(1, 0, 2)
    radius = np.sqrt(-2 * np.log(1 - (radial >> 12) * 2.0**-52))
    angle = ((angular >> 12) * 2.0**-52 - 0.5) * np.pi / 2
    x, y = radius * np.cos(angle) * np.where(angular & 1, -1, 1), radius * np.sin(angle)
    expected = np.where(angular & 2, [y, x], [x, y]).transpose(1, 0, 2)
    np.testing.assert_allclose(ChaCha8(3).normal((5000, 2, 8)), expected, rtol=2e-15)


def test_normals_fit_the_distribution_into_the_tails():
    numbers = ChaCha8(5).normal(4_000_000)
    edges = np.array([-np.inf, *np.arange(-4.5, 4.6, 0.25), np.inf])
    observed = np.bincount(np.searchsorted(edges, numbers))[1:]
    assert stats.chisquare(observed, numbers.size * np.diff(stats.norm.cdf(edges))).pvalue > 0.001
    tail = np.abs(numbers[np.abs(numbers) > 3.5])
    assert stats.kstest(tail, stats.truncnorm(3.5, np.inf).cdf).pvalue > 0.001


@pytest.mark.parametrize("lag", [1, 8, 16, 128])
def test_normals_are_independent(lag):
    numbers = ChaCha8(6).normal(500_000)
    for series in (numbers, numbers**2):
        assert abs(np.corrcoef(series[lag:], series[:-lag])[0, 1]) < 4 / np.sqrt(numbers.size)


def test_normals_are_the_same_on_every_cpu():
    digest = hashlib.sha256(ChaCha8(42).normal(100_001).astype("<f8").tobytes()).hexdigest()
    assert digest[:16] == "ab073d80723f0fc7"


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_goes_on_like_the_original(clone):
    stream = RandomStream(9, stream=4)
    stream.uniform(3)
    np.testing.assert_array_equal(clone(stream).normal(300), stream.normal(300))
