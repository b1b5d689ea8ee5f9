import torch
from scipy.stats import kstest

from afdm_torch import seeded_generator


def first(*arguments):
    return tuple(torch.randint(2**62, (2,), generator=seeded_generator(*arguments)).tolist())


def test_every_argument_gives_a_stream_of_its_own():
    names = [
        (seed, purpose, snr_db, index, rank)
        for seed in (0, 1, 1 + 2**32)
        for purpose in ("train", "validation", "test")
        for snr_db in (None, 0.0, 0.5)
        for index in range(3)
        for rank in range(2)
    ]
    assert len({first(*name) for name in names}) == len(names)
    assert first(0, "test", 15) == first(0, "test", 15.0)


def test_first_draws_of_neighbouring_batches_are_uniform():
    draws = [torch.rand((), generator=seeded_generator(0, index=i)).item() for i in range(2000)]
    assert kstest(draws, "uniform").pvalue > 0.01
