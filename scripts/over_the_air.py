"""Measure the figures of docs/guides/over-the-air.md. Each takes from one to a few minutes.

`gnuradio` and `fine-tuning` need GNU Radio, under the Python that --python names.
"""

import argparse
import json
import resource
import subprocess
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from scipy.stats import binomtest, bootstrap
from simulated_air import Air, write_cu8

import afdm_torch as afdm
from afdm_torch.evaluation.reports.tables import markdown_table
from afdm_torch.sdr.bursts.cutting import cut
from afdm_torch.sdr.bursts.pulse import SPILL
from afdm_torch.sdr.bursts.report import as_text
from afdm_torch.sdr.bursts.stream import Stream, as_recording
from afdm_torch.sdr.bursts.synchronisation import Synchroniser, Timing
from afdm_torch.training import Recipe, train

LEAD = 5000
# channel_model's resampler reads this many samples ahead.
LOOK_AHEAD = 3
ALL_FRAMES = afdm.StopRule(precision=0)


@dataclass(frozen=True)
class Desk:
    """Two radios in GNU Radio. Mixers are (dB, degrees); the taps lie at 2 MS/s."""

    snr_db: float = 28.0
    offset_hz: float = 60e3
    drift_ppm: float = 50.0
    taps: tuple[complex, ...] = (1, 0, 0, 0.4j, -0.25 + 0.1j)
    tx: tuple[float, float] = (1.5, 5.0)
    rx: tuple[float, float] = (-1.5, 5.0)
    cubic: complex = 0j
    """The amplifier's third-order term, at unit power."""
    seed: int = 1

    def record(self, burst: afdm.Burst, copies: int, folder: Path, python: str) -> Path:
        played, recorded = folder / "played.cf32", folder / "capture.cs8"
        frames = burst.samples[burst.layout.frame_starts[0] * burst.oversampling :]
        np.pad(np.tile(burst.samples, copies) / frames.std(), LEAD).tofile(played)

        def run(noise_voltage: float) -> np.ndarray:
            settings = {
                "tx": self.tx,
                "rx": self.rx if noise_voltage else (0, 0),
                "cubic": (self.cubic.real, self.cubic.imag),
                "taps": [(tap.real, tap.imag) for tap in self.taps / np.linalg.norm(self.taps)],
                "offset": self.offset_hz / burst.sample_rate,
                "epsilon": 1 / (1 + self.drift_ppm * 1e-6),
                "noise_voltage": noise_voltage,
                "seed": self.seed,
                "dc": (0.08, -0.05),
                "scale": 32,
            }
            script = Path(__file__).with_name("gnuradio_radios.py")
            subprocess.run([python, script, played, recorded, json.dumps(settings)], check=True)
            return np.fromfile(recorded, np.int8).reshape(-1, 2) @ [1, 1j] / settings["scale"]

        # Es/N0 is that ahead of the Rx mixer, so a pass without noise measures Es.
        power = run(0)[LEAD + len(burst.samples) - len(frames) :][: len(frames)].var()
        run(float(np.sqrt(power * burst.oversampling / 10 ** (self.snr_db / 10))))
        return recorded

    def true_timing(self, burst: afdm.Burst, reception: afdm.Reception, path: Path):
        """The same copies, cut at the true clock and offset, and exactly on the direct path."""
        recording, stretch = as_recording(path), 1 + self.drift_ppm * 1e-6
        stream, spacing = Stream(recording), burst.oversampling * stretch
        copies = []
        for index in range(len(reception.copies)):
            direct = (LEAD + index * len(burst.samples) - LOOK_AHEAD) * stretch
            offset = self.offset_hz / burst.sample_rate * spacing
            timing = Timing(direct - SPILL * spacing, spacing, offset)
            copies.append(cut(burst, stream, timing, burst.sample_rate))
        return replace(reception, copies=copies)


def as_file(reception: afdm.Reception, folder: Path) -> afdm.FrameFile:
    (path := folder / "frames.npz").unlink(missing_ok=True)
    return afdm.FrameFile(reception.save_frames(path))


def classical(file: afdm.FrameFile) -> dict[str, afdm.Receiver]:
    return {
        "mmse": afdm.MMSE(file.frame_format),
        "front_end_em": afdm.FrontEndEM(file.frame_format),
    }


def measure(file: afdm.FrameFile, receivers: dict[str, afdm.Receiver]) -> list[afdm.Point]:
    return list(afdm.evaluate(file, receivers, stop=ALL_FRAMES, workers=1, progress=False).points)


def show(points: list[afdm.Point]) -> None:
    rows = [
        [one.receiver, f"{one.ber:.1e} [{one.ber_low:.1e}, {one.ber_high:.1e}]"] for one in points
    ]
    title = f"BER of {points[0].frames:,} frames"
    print(markdown_table([["receiver", title], *rows]), end="\n\n", flush=True)


@torch.no_grad()
def errors_by_frame(receiver: afdm.Receiver, file: afdm.FrameFile) -> np.ndarray:
    (snr_db,) = file.snr_points()
    count = -(-file.available_frames(snr_db) // file.batch_frames())
    batches = (file.test_batch(0, snr_db, index) for index in range(count))
    return np.concatenate(
        [((receiver(one.observation) > 0) != one.bits).sum(-1) for one in batches]
    )


def gnuradio(options: argparse.Namespace, folder: Path) -> None:
    """The whole loop at 28 dB, and what synchronisation costs."""
    burst = afdm.Burst.draw(modulation="16qam")
    reception = afdm.receive_burst(burst, Desk().record(burst, 64, folder, options.python))
    print(f"64 copies were sent.\n{as_text(reception)}")
    file = as_file(reception, folder)
    learned = afdm.load_receiver(options.checkpoint, file)
    show(measure(file, classical(file) | {"learned_front_end": learned}))
    points = []
    for snr_db in (16, 17, 18, 19):
        desk = Desk(snr_db, seed=snr_db)
        path = desk.record(burst, 16, folder, options.python)
        found = afdm.receive_burst(burst, path)
        print(f"{snr_db} dB: {len(found.copies)} copies")
        for name, one in (("synchronised", found), ("true", desk.true_timing(burst, found, path))):
            (point,) = measure(as_file(one, folder), {name: learned})
            points.append(replace(point, snr_db=snr_db))
    print(afdm.Results(points).table())


def fine_tuning(options: argparse.Namespace, folder: Path) -> None:
    """Train on one capture, and test on another with other bits, echoes, offset and noise."""
    first = Desk(18, tx=(2.0, 8.0), rx=(-2.0, 8.0), cubic=-0.05 + 0.02j)
    second = replace(first, offset_hz=57e3, drift_ppm=47, taps=(1, 0.3, -0.35j, 0, 0.2), seed=2)
    files = []
    for desk, copies in ((first, 8), (second, 16)):
        burst = afdm.Burst.draw(modulation="16qam", frames=256, seed=desk.seed)
        path = desk.record(burst, copies, folder, options.python)
        files.append(as_file(afdm.receive_burst(burst, path), folder))
    shipped, student = (afdm.load_receiver(options.checkpoint, files[0]) for _ in range(2))
    started = time.process_time()
    best = train(
        student,
        files[0],
        folder / "tuned",
        recipe=Recipe(batch_size=32, learning_rate=1.5e-3),
        trainer={"max_steps": 100, "val_check_interval": 50, "gradient_clip_val": 0.003},
    )
    print(f"Training took {time.process_time() - started:.0f} CPU seconds. The second capture:")
    tuned = afdm.load_receiver(best, files[1])
    show(measure(files[1], classical(files[1]) | {"shipped": shipped, "fine-tuned": tuned}))
    errors = [errors_by_frame(one, files[1]) for one in (tuned, shipped)]
    low, high = bootstrap(
        errors, lambda ours, theirs: ours.sum() / theirs.sum(), paired=True, random_state=0
    ).confidence_interval
    print(
        f"fine-tuned over shipped: {errors[0].sum() / errors[1].sum():.3f} [{low:.3f}, {high:.3f}]"
    )


def detection(options: argparse.Namespace, folder: Path) -> None:
    """QPSK bursts at a mean of 5 dB, each behind its own Rayleigh paths, offset and drift."""
    burst, rng, trials, found = afdm.Burst.draw(), np.random.default_rng(0), 1000, 0
    for trial in range(trials):
        gains = rng.normal(size=(4, 2)) @ [1, 1j] / np.sqrt(8)
        air = Air(
            snr_db=5,
            offset=rng.uniform(-60e3, 60e3),
            drift_ppm=rng.uniform(-50, 50),
            paths=tuple(zip(gains, rng.uniform(0, 4, 4), [0] * 4, strict=True)),
            lead=rng.uniform(1000, 5000),
        )
        try:
            path = write_cu8(air.record(burst, seed=trial), folder / "capture.cu8")
            (copy,) = afdm.receive_burst(burst, path).copies
            found += abs(copy.start - air.lead - 2) < 6 and abs(copy.offset_hz - air.offset) < 200
        except afdm.InputError as error:
            print(f"trial {trial}: {error}")
    low, high = binomtest(int(found), trials).proportion_ci()
    row = [f"{trials:,}", f"{found:,} [{low:.1%}, {high:.1%}]"]
    print(markdown_table([["bursts", "found within 3 symbols and 200 Hz"], row]))


def record_back_to_back(copies: int, path: Path) -> None:
    write_cu8(Air().record(afdm.Burst.draw(), copies), path)


def search(options: argparse.Namespace, folder: Path) -> None:
    """False alarms, speed and memory, on 8-bit noise with a burst in every 10 seconds."""
    burst, rng, block = afdm.Burst.draw(), np.random.default_rng(0), 10**6
    heard = Air(snr_db=10, rms=0.3).record(burst)
    path = folder / "long.cu8"
    rows = [["recording", "bursts", "found", "left out", "MS/s", "peak MiB"]]

    def receive(name: str, bursts: int) -> None:
        started = time.process_time()
        reception = afdm.receive_burst(burst, path)
        speed = reception.recorded_samples / 1e6 / (time.process_time() - started)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        counts = (bursts, len(reception.copies), len(reception.left_out))
        rows.append([name, *map(str, counts), f"{speed:.1f}", f"{peak:.0f}"])

    for blocks in (50, 500):
        with path.open("wb") as file:
            for index in range(blocks):
                noise = rng.standard_normal(2 * block, np.float32).view(np.complex64) * 0.09
                if index % 20 == 10:
                    noise[: len(heard)] = heard
                write_cu8(noise, file)
        receive(f"{path.stat().st_size / 1e9:g} GB of `cu8` noise", len(range(10, blocks, 20)))
    # In another process, or the simulation's memory would count as the receiver's.
    with ProcessPoolExecutor(1) as pool:
        pool.submit(record_back_to_back, 100, path).result()
    receive("back to back", 100)
    print(markdown_table(rows))
    for other in options.recordings:
        found = Synchroniser(burst.layout, 2, 0.08, 0).search(Stream(as_recording(other)))
        print(f"{other}: {len(list(found))} bursts or preambles")


def main() -> None:
    figures = {
        "gnuradio": gnuradio,
        "fine-tuning": fine_tuning,
        "detection": detection,
        "search": search,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure_set", choices=figures)
    parser.add_argument("recordings", nargs="*", help="for search: others that hold no burst")
    parser.add_argument("--checkpoint", default="learned_front_end")
    parser.add_argument("--python", default="/usr/bin/python3")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}")
    with tempfile.TemporaryDirectory() as folder:
        figures[options.figure_set](options, Path(folder))


if __name__ == "__main__":
    main()
