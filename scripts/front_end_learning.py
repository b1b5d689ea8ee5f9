"""Where does learning pay? Print learned_front_end beside front_end_em, on the same frames.

`layers`: with few iterations. `locking`: on short frames. `pair`: on one pair of radios that both
are fitted to. `noise`: told a wrong noise variance. `time`: beside learned_unfolded.
"""

import argparse
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import torch
from hydra import compose, initialize_config_module

import afdm_torch as afdm
from afdm_torch.cli.build import build_link
from afdm_torch.evaluation.reports.tables import markdown_table
from afdm_torch.training import Recipe, train

CALIBRATION_FRAMES, CALIBRATION_SNR_DB = 1024, 24
ONE_PAIR = (
    "waveform.size=64 iqi.per_frame=false iqi.rx.amplitude_db=-0.7 iqi.rx.phase_deg=-4 "
    "impairments.rapp.backoff_db=4 impairments.cfo.offset=0.06"
)


def cheap_radio(overrides: str = "") -> afdm.Link:
    with initialize_config_module("afdm_torch.conf", version_base="1.3"):
        return build_link(compose("eval", ["experiment=cheap_radio", *overrides.split()]))


def both(link: afdm.Link) -> dict[str, afdm.Receiver]:
    learned = afdm.load_receiver("learned_front_end", link)
    return {"front_end_em": afdm.FrontEndEM(link.frame_format), "learned_front_end": learned}


def measure(link, receivers, snr_db, frames, **options) -> afdm.Results:
    stop = afdm.StopRule(max_frames=frames, precision=0)
    return afdm.evaluate(
        link, receivers, snr_db, stop=stop, reference=next(iter(receivers)), **options
    )


def rows(results: afdm.Results) -> str:
    """Each point's BER, its paired ratio to the first receiver's, and one core's time."""

    def ratio(point: afdm.Point) -> str:
        if point.ratio is None:
            return ""
        return f"{point.ratio:.2f} [{point.ratio_low:.2f}, {point.ratio_high:.2f}]"

    body = [
        [
            p.receiver,
            f"{p.snr_db:g}",
            f"{p.ber:.2e}",
            ratio(p),
            f"{1e6 * p.seconds / p.frames:,.0f}",
        ]
        for p in results.points
    ]
    return markdown_table([["receiver", "dB", "BER", "over the first", "µs per frame"], *body])


def layers() -> str:
    link, receivers = cheap_radio(), {}
    for count in (32, 8, 4):
        for name, receiver in both(link).items():
            receiver.iterations = count
            receivers[f"{name}, {count}"] = receiver
    return rows(measure(link, receivers, 24, 8192))


def locking() -> str:
    link = cheap_radio("waveform.size=64")
    receivers = both(link) | {"front_end_genie": afdm.FrontEndGenie(link.frame_format)}
    return measure(link, receivers, [24, 26, 28, 30, 36], 16384).table()


def pair() -> str:
    link = cheap_radio(ONE_PAIR)
    fitted = {f"{name}, fitted": receiver for name, receiver in both(link).items()}
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "calibration.npz"
        afdm.export_frames(link, path, CALIBRATION_FRAMES, CALIBRATION_SNR_DB, seed=1)
        file = afdm.FrameFile(path, held_out=0.1)
        for receiver in fitted.values():
            receiver.calibrate(file.test_batch(1, CALIBRATION_SNR_DB, 0))
        train(
            fitted["learned_front_end, fitted"],
            file,
            scratch,
            recipe=Recipe(batch_size=256, learning_rate=5e-4, knee=0.003),
            trainer={"max_steps": 100, "gradient_clip_val": 0.003, "logger": False},
        )
    receivers = fitted | both(link) | {"front_end_genie": afdm.FrontEndGenie(link.frame_format)}
    return measure(link, receivers, [23, 25, 27], 16384).table()


class Misled(afdm.Receiver):
    """Hands a receiver a noise variance that is wrong by `error_db`."""

    def __init__(self, inner: afdm.Receiver, error_db: float) -> None:
        super().__init__(inner.frame_format)
        self.inner, self.factor = inner, 10 ** (error_db / 10)

    def forward(self, observation: afdm.Observation) -> torch.Tensor:
        return self.inner(
            replace(observation, noise_variance=observation.noise_variance * self.factor)
        )


def noise() -> str:
    link = cheap_radio()
    receivers = {
        f"{name}, {error_db:+} dB": Misled(receiver, error_db)
        for name, receiver in reversed(both(link).items())
        for error_db in (0, -3, 3)
    }
    return rows(measure(link, receivers, 24, 4096))


def time() -> str:
    link = cheap_radio()
    receivers = {"learned_unfolded": afdm.load_receiver("learned_unfolded", link)} | both(link)
    return rows(measure(link, receivers, [18, 24, 32], 2048, workers=1))


if __name__ == "__main__":
    studies = {study.__name__: study for study in (layers, locking, pair, noise, time)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    warnings.filterwarnings("ignore", ".*outside its training range")
    print(studies[parser.parse_args().study]())
