"""Time this project beside a dense Cholesky solve and Sionna, after checking that they agree.

With --against, the receivers and their training take turns with other checkouts of the project.
Prints Markdown tables and draws speed.png. Run it on an idle machine; it takes 20 minutes.
"""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import torch
from benchmark_profile import profiles
from benchmark_tasks import TASKS
from matplotlib.figure import Figure
from torch import Tensor

import afdm_torch as afdm
from afdm_torch.core.tensors import keep_freed_memory
from afdm_torch.evaluation.counting import clock
from afdm_torch.evaluation.reports.figures import COLOURS, MARKERS, save_figure
from afdm_torch.evaluation.reports.tables import markdown_table

ROOT = Path(__file__).resolve().parents[1]
SNR_DB = 15.0
# How far the BER or the loss of two checkouts may differ. Rounding turns a few lost frames.
AGREEMENT = 0.02
HAS_SIONNA = find_spec("sionna") is not None
# A call and the number of frames that it handles.
Contender = tuple[Callable[[], object], int]


def race(contenders: dict[str, Contender], rounds: int = 5) -> dict[str, float]:
    """Median µs per frame. The contenders take turns, so a drifting clock rate hits them alike."""
    samples: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, (call, frames) in contenders.items():
            start, calls = time.perf_counter(), 0
            while time.perf_counter() - start < 0.15:
                call()
                calls += 1
            samples[name].append((time.perf_counter() - start) / (calls * frames) * 1e6)
    return {name: statistics.median(times) for name, times in samples.items()}


def dense_mmse(matrix: Tensor, samples: Tensor, noise: Tensor) -> Tensor:
    """The dense baseline, on a matrix that is built already; it gives no variances."""
    gram = matrix.mH @ matrix
    gram = gram + torch.diag_embed(noise.expand(samples.shape))
    return torch.cholesky_solve(matrix.mH @ samples[..., None], torch.linalg.cholesky(gram))[..., 0]


def draw(link: afdm.Link, frames: int) -> afdm.Frames:
    return link.sample(frames, SNR_DB, afdm.seeded_generator(0, "benchmark"))


def dense_inputs(link: afdm.Link, observation: afdm.Observation) -> tuple[Tensor, Tensor, Tensor]:
    """The effective channel, the demodulated frame after eq. 24, and the noise variance."""
    waveform = link.frame_format.waveform
    half = waveform.demodulate(observation.channel.matrix().mT).mT
    received = waveform.demodulate(observation.undo_rx(observation.rx))
    effective = waveform.demodulate(half.conj()).conj_physical()
    return effective, received, observation.noise_variance


def whole_chain(link: afdm.Link, receiver: afdm.Receiver, symbols: int = 2**23) -> Contender:
    """What afdm-eval does, from bits to error count."""
    frames = symbols // link.frame_format.size
    stop = afdm.StopRule(max_frames=frames, precision=0)
    return lambda: afdm.evaluate(link, {"": receiver}, SNR_DB, stop=stop, progress=False), frames


def linear_contenders(link: afdm.Link, with_sionna: bool) -> dict[str, Contender]:
    frame_format, size = link.frame_format, link.frame_format.size
    few, many = max(1, 2**20 // size**2), max(32, 2**17 // size)
    small, large = draw(link, few).observation, draw(link, many).observation
    matrix, received, noise = dense_inputs(link, small)
    exact = afdm.RxWidelyLinearMMSE(frame_format, per_symbol=True).detect(small).symbols
    biased, _ = afdm.mmse_solve(small.channel, small.undo_rx(small.rx), noise)
    dense = dense_mmse(matrix, received, noise)
    torch.testing.assert_close(frame_format.waveform.demodulate(biased), dense, atol=2e-3, rtol=0)

    cascade, widely = afdm.Cascade(frame_format), afdm.WidelyLinearMMSE(frame_format)
    contenders = {
        "noise and two FFTs": (
            lambda: torch.fft.fft(torch.fft.ifft(torch.randn_like(large.samples))),
            many,
        ),
        "whole frame": whole_chain(link, cascade),
        "cascade": (lambda: cascade(large), many),
        "wl_mmse": (lambda: widely(large), many),
        "dense solve": (lambda: dense_mmse(matrix, received, noise), few),
    }
    if with_sionna:
        from sionna.phy.mimo import lmmse_equalizer

        covariance = torch.diag_embed(noise.expand(received.shape)).to(received.dtype)
        theirs, _ = lmmse_equalizer(received, matrix, covariance)
        torch.testing.assert_close(theirs, exact, atol=5e-3, rtol=0)
        contenders["Sionna LMMSE"] = (lambda: lmmse_equalizer(received, matrix, covariance), few)
    for name in ("whole frame", "cascade", "wl_mmse"):
        contenders[name][0]()  # compiles the kernel
    return contenders


def iterative_contenders(link: afdm.Link) -> dict[str, Contender]:
    """Flawless radios, since Sionna's detector has no model of the imbalance."""
    from sionna.phy.mimo import EPDetector

    vamp, frames = afdm.VAMP(link.frame_format), draw(link, 128)
    matrix, received, noise = dense_inputs(link, frames.observation)
    covariance = torch.diag_embed(noise.expand(received.shape)).to(received.dtype)
    detector = EPDetector("bit", 2, l=vamp.iterations)
    theirs = detector(received, matrix, covariance).flatten(-2) > 0
    agreement = (theirs == (vamp(frames.observation) > 0)).float().mean().item()
    assert agreement > 0.995, agreement
    print(f"vamp and EPDetector agree on {agreement:.2%} of the bits\n")
    large = draw(link, 2048).observation
    return {
        "vamp": (lambda: vamp(large), 2048),
        "Sionna EP": (lambda: detector(received, matrix, covariance), 128),
    }


def gradient_contenders(link: afdm.Link) -> dict[str, Contender]:
    observation = draw(link, 128).observation
    noise, channel = observation.noise_variance, observation.channel
    taps, matrix, samples = (
        tensor.clone().requires_grad_()
        for tensor in (channel.direct, channel.matrix(), observation.samples)
    )

    @torch.enable_grad()
    def banded() -> tuple[Tensor, ...]:
        estimate, _ = afdm.mmse_solve(afdm.Taps(taps), samples, noise)
        return torch.autograd.grad(estimate, (samples, taps), observation.samples)

    @torch.enable_grad()
    def dense() -> tuple[Tensor, ...]:
        estimate = dense_mmse(matrix, samples, noise)
        return torch.autograd.grad(estimate, (samples, matrix), observation.samples)

    torch.testing.assert_close(banded()[0], dense()[0], atol=2e-3, rtol=0)
    return {"banded": (banded, 128), "dense autograd": (dense, 128)}


def peak_megabytes(*arguments: str) -> float:
    """The largest resident set of a whole afdm-eval process (Linux)."""
    script = (
        "from afdm_torch.cli.entry import evaluate; evaluate();"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    with tempfile.TemporaryDirectory() as folder:
        fixed = [f"output_dir={folder}", f"snr_db={SNR_DB}", "stop.precision=0"]
        run = subprocess.run(
            [sys.executable, "-c", script, *fixed, *arguments], check=True, capture_output=True
        )
    return int(run.stdout.split()[-1]) / 1024


def show(title: str, key: str, rows: dict[object, dict[str, float]]) -> None:
    columns = list(
        dict.fromkeys(column for row in sorted(rows.values(), key=len)[::-1] for column in row)
    )
    body = [
        [str(name), *(f"{float(f'{row[c]:.3g}'):,.10g}" if c in row else "" for c in columns)]
        for name, row in rows.items()
    ]
    print(f"{title}\n\n{markdown_table([[key, *columns], *body])}\n", flush=True)


def plot(by_size: dict[int, dict[str, float]], path: Path) -> None:
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    for index, name in enumerate(reversed(by_size[64])):
        sizes = [size for size in by_size if name in by_size[size]]
        times = [by_size[size][name] for size in sizes]
        axes.loglog(sizes, times, marker=MARKERS[index], color=COLOURS[index], label=name)
    axes.set_xticks(list(by_size), map(str, by_size))
    axes.set_xticks([], minor=True)
    axes.set(xlabel="Frame size N", ylabel="µs per frame")
    axes.grid(color="0.9")
    axes.legend(frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    save_figure(figure, path)


def show_ratios(pairs: dict[str, tuple[float, float]]) -> None:
    ratios = {name: {"µs": a, "over µs": b, "ratio": a / b} for name, (a, b) in pairs.items()}
    show("Ratios", "comparison", ratios)


def sizes(options: argparse.Namespace) -> None:
    by_size = {
        size: race(
            linear_contenders(afdm.Link(afdm.AFDM(size)), HAS_SIONNA and size <= 1024),
            rounds={64: 11, 4096: 3}.get(size, 5),
        )
        for size in (64, 256, 1024, 4096)
    }
    show("µs per frame, L = 2", "N", by_size)
    plot(by_size, options.output_dir / "speed.png")
    short, medium, long = by_size[64], by_size[1024], by_size[4096]
    pairs = {
        "dense solve over whole frame, N = 64": (short["dense solve"], short["whole frame"]),
        "dense solve over whole frame, N = 1024": (medium["dense solve"], medium["whole frame"]),
        "wl_mmse over cascade": (short["wl_mmse"], short["cascade"]),
        "64 symbols, N = 4096 over N = 64": (long["whole frame"] / 64, short["whole frame"]),
    }
    if HAS_SIONNA:
        pairs["Sionna LMMSE over cascade"] = (short["Sionna LMMSE"], short["cascade"])
    show_ratios(pairs)


def delays(options: argparse.Namespace) -> None:
    by_delay = {}
    for delay in (2, 4, 8, 16, 32):
        link = afdm.Link(afdm.AFDM(256), channel=afdm.DoublySelectiveChannel(max_delay=delay))
        by_delay[delay] = race(linear_contenders(link, with_sionna=False), rounds=3)
    show("µs per frame, N = 256", "L", by_delay)


def antennas(options: argparse.Namespace) -> None:
    by_size = {}
    for size in (64, 256, 1024, 4096):
        link = afdm.Link(afdm.AFDM(size), antennas=afdm.Antennas(2, 2))
        frame_format, vamp = link.frame_format, afdm.VAMP(link.frame_format)
        contenders = {
            "whole frame": whole_chain(link, afdm.Cascade(frame_format), 2**21),
            "whole frame, vamp": whole_chain(link, vamp, 2**18),
        }
        for call, _ in contenders.values():
            call()  # compiles the kernels
        if size <= 256:
            contenders |= dense_antenna_contenders(link)
        by_size[size] = race(contenders)
    show("µs per frame, 2×2, L = 2", "N", by_size)
    short, long = by_size[64], by_size[4096]
    pairs = {
        "dense solve over whole frame, N = 64": (short["dense solve"], short["whole frame"]),
        "64 symbols, N = 4096 over N = 64": (long["whole frame"] / 64, short["whole frame"]),
    }
    if HAS_SIONNA:
        pairs["Sionna LMMSE over whole frame"] = (short["Sionna LMMSE"], short["whole frame"])
    show_ratios(pairs)
    if sys.platform == "linux":
        line = "experiment=mimo waveform.size=4096 stop.max_frames=64"
        show("Peak memory", "afdm-eval", {f"`{line}`": {"MB": peak_megabytes(*line.split())}})


def dense_antenna_contenders(link: afdm.Link) -> dict[str, Contender]:
    """In the time domain, where the matrix has the same size as on symbols."""
    few = 2**18 // link.frame_format.size**2
    observation = draw(link, few).observation
    matrix, samples = observation.channel.matrix(), observation.samples.flatten(1)
    noise = observation.noise_variance[:, 0]
    banded, _ = afdm.mmse_solve(observation.channel, observation.samples, noise[:, None])
    dense = dense_mmse(matrix, samples, noise)
    torch.testing.assert_close(banded.flatten(1), dense, atol=2e-3, rtol=0)
    contenders = {"dense solve": (lambda: dense_mmse(matrix, samples, noise), few)}
    if HAS_SIONNA:
        from sionna.phy.mimo import lmmse_equalizer

        covariance = torch.diag_embed(noise.expand(samples.shape)).to(samples.dtype)
        theirs, variances = lmmse_equalizer(samples, matrix, covariance)
        torch.testing.assert_close(theirs / (1 + variances), dense, atol=5e-3, rtol=0)
        contenders["Sionna LMMSE"] = (lambda: lmmse_equalizer(samples, matrix, covariance), few)
    return contenders


def gradient(options: argparse.Namespace) -> None:
    times = race(gradient_contenders(afdm.Link()))
    show_ratios({"dense over banded, with gradient": (times["dense autograd"], times["banded"])})


def iterative(options: argparse.Namespace) -> None:
    if HAS_SIONNA:
        times = race(iterative_contenders(afdm.Link(radios=afdm.Radios())), rounds=15)
        show_ratios({"Sionna EP over vamp": (times["Sionna EP"], times["vamp"])})


def decoder_row(length: int, rate: float, snr_db: float) -> dict[str, float]:
    """Both decoders on the same LLRs of BPSK in white noise, in the batches that suit each."""
    from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

    code, words, few = afdm.LDPC(rate), 512, 32
    size, generator = code.message_length(length), afdm.seeded_generator(0, "benchmark")
    encoder = LDPC5GEncoder(size, length, num_bits_per_symbol=1, device="cpu")
    theirs = LDPC5GDecoder(encoder, num_iter=code.iterations, device="cpu")
    message = torch.randint(2, (words, size), generator=generator).float()
    bits, variance = code.encode(message, length, 1), 10 ** (-snr_db / 10) / 2
    assert torch.equal(bits, encoder(message))
    noise = variance**0.5 * torch.randn(bits.shape, generator=generator)
    llrs = 2 * (2 * bits - 1 + noise) / variance
    decoded = {
        "LDPC": code.decode(llrs, 1),
        "Sionna": torch.cat([theirs(part) for part in llrs.split(few)]),
    }
    lost = {name: (one != message).any(-1).sum().item() for name, one in decoded.items()}
    assert lost["LDPC"] <= lost["Sionna"], lost
    ours: Contender = (lambda: code.decode(llrs, 1), words)
    every_core = race({"LDPC, all threads": ours})
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    times = race({"LDPC": ours, "Sionna": (lambda: theirs(llrs[:few]), few)})
    torch.set_num_threads(threads)
    rates = {f"BLER of {name}": count / words for name, count in lost.items()}
    return rates | times | {"ratio": times["Sionna"] / times["LDPC"]} | every_core


def decoder(options: argparse.Namespace) -> None:
    if not HAS_SIONNA:
        return
    cases = [(1024, 0.75, 1.7), (1024, 0.75, -2.0), (128, 0.5, -0.5), (128, 0.5, -7.0)]
    rows = {f"{n} bits, rate {rate}, {snr} dB": decoder_row(n, rate, snr) for n, rate, snr in cases}
    show("µs per word, on one thread unless it says otherwise", "code", rows)

    def point(code: afdm.LDPC | None) -> Contender:
        link = afdm.Link(afdm.AFDM(256), "16qam", radios=afdm.Radios.paper(), code=code)
        contender = whole_chain(link, afdm.VAMP(link.frame_format), 2**19)
        contender[0]()  # compiles the kernels
        return contender

    times = race({"coded": point(afdm.LDPC(0.75)), "uncoded": point(None)})
    show_ratios({"coded over uncoded point, vamp": (times["coded"], times["uncoded"])})


def batches(options: argparse.Namespace) -> None:
    """One call against the batch's size, on any device."""
    link = afdm.Link().to(options.device)
    receivers = {
        "cascade": afdm.Cascade(link.frame_format),
        "learned_unfolded": afdm.load_receiver("learned_unfolded", link),
    }

    def call(name: str, observation: afdm.Observation, backward: bool = False) -> None:
        with torch.set_grad_enabled(backward):
            llrs = receivers[name](observation)
            if backward:
                llrs.sum().backward()
        clock(link.device)  # waits for the device

    rows: dict[object, dict[str, float]] = {}
    for frames in (1, 4, 16, 256, 2048):
        observation = draw(link, frames).observation
        calls = {name: partial(call, name, observation) for name in receivers}
        calls["the same with its gradient"] = partial(call, "learned_unfolded", observation, True)
        for one in calls.values():
            one()  # compiles the kernels
        rows[frames] = race({name: (one, 1000) for name, one in calls.items()})
    show(f"ms for one call on {link.device}", "frames", rows)
    ours, theirs = (
        receivers["learned_unfolded"].to(one)(draw(afdm.Link().to(one), 256).observation).cpu() > 0
        for one in (link.device, "cpu")
    )
    assert (ours == theirs).float().mean() > 0.999, "the device and the CPU disagree"


def launches(options: argparse.Namespace) -> None:
    """In a process of its own, since the stand-in changes torch for good."""
    subprocess.run([sys.executable, ROOT / "scripts/benchmark_launches.py"], check=True)


def memory(options: argparse.Namespace) -> None:
    runs = [
        "receivers=[cascade] stop.max_frames=10000",
        "receivers=[cascade] stop.max_frames=1000000",
        "waveform.size=4096 stop.max_frames=200",
        "waveform.size=4096 stop.max_frames=2000",
        "waveform.size=4096 channel.max_delay=32 modulation=256qam stop.max_frames=64",
        "waveform.size=4096 waveform=ofdm stop.max_frames=32 receivers=[cascade,wl_mmse]",
        "waveform.size=4096 csi=pilot channel=tdl stop.max_frames=64 receivers=[cascade]",
        "waveform.size=4096 channel.max_delay=300 stop.max_frames=8 receivers=[cascade,wl_mmse]",
        "waveform.size=4096 channel.max_delay=512 stop.max_frames=4 receivers=[wl_mmse]",
        "waveform.size=4096 channel.max_delay=512 stop.max_frames=3 receivers=[wl_mmse] snr_db=60",
        "waveform.size=1024 stop.max_frames=2 receivers=[ep]",
    ]
    if sys.platform == "linux":
        peaks = {f"`{line}`": {"MB": peak_megabytes(*line.split())} for line in runs}
        show("Peak memory", "afdm-eval", peaks)


@contextmanager
def process_of(checkout: Path) -> Iterator[Callable[[str], dict[str, float]]]:
    """A process that runs tasks with a checkout's package, and is idle between its turns."""
    with subprocess.Popen(
        [sys.executable, ROOT / "scripts/benchmark_tasks.py"],
        env=os.environ | {"PYTHONPATH": str(checkout)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def answer() -> dict[str, float]:
            return json.loads(process.stdout.readline() or sys.exit(f"{checkout} has failed"))

        def take_turn(task: str) -> dict[str, float]:
            print(task, file=process.stdin, flush=True)
            return answer()

        if not Path(str(loaded := answer())).is_relative_to(checkout):
            sys.exit(f"{loaded} was loaded in the place of {checkout}")
        yield take_turn


def tasks(options: argparse.Namespace) -> None:
    rows: dict[object, dict[str, float]] = {}
    with ExitStack() as stack:
        players = [stack.enter_context(process_of(one)) for one in (ROOT, *options.against)]
        for task in (name for name in TASKS if options.task in name):
            ours, *others = zip(*([play(task) for play in players] for _ in range(7)), strict=True)
            row = rows[task] = {"here": statistics.median(turn["µs"] for turn in ours)}
            for checkout, theirs in zip(options.against, others, strict=True):
                if not theirs[0]:
                    continue
                results = ours[0]["result"], theirs[0]["result"]
                if not math.isclose(*results, rel_tol=AGREEMENT):
                    sys.exit(f"{task}: the result is {results[0]} here, {results[1]} in {checkout}")
                row[checkout.name] = statistics.median(turn["µs"] for turn in theirs)
                ratios = (slow["µs"] / fast["µs"] for slow, fast in zip(theirs, ours, strict=True))
                row[f"{checkout.name} over here"] = statistics.median(ratios)
    show("µs per frame", "task", rows)


def profile(options: argparse.Namespace) -> None:
    show("Percent of the time", "stage", profiles())


def start_up(options: argparse.Namespace) -> None:
    scripts = Path(sys.executable).parent
    names = ("eval", "train", "export", "transmit", "receive", "plot", "iq")
    lines = [f"afdm-{name} --help" for name in names]
    lines += ["afdm-eval snr=3", "afdm-eval waveform.sise=3", "afdm-train trainer.max_step=3"]
    lines += ["afdm-eval waveform.max_delay=3", "afdm-train model.layer=3"]
    commands = {f"`{x}`": [sys.executable, "-c", x] for x in ("import torch", "import afdm_torch")}
    commands |= {f"`{line}`": [scripts / line.split()[0], *line.split()[1:]] for line in lines}

    def run(command: list[str]) -> None:
        ended = subprocess.run(command, capture_output=True, text=True)
        assert ended.returncode == 0 or "no such key" in ended.stderr, ended.stderr

    times = race({name: (partial(run, command), 1) for name, command in commands.items()})
    shares = {
        name: {"ms": time / 1e3, "% of torch": 100 * time / times["`import torch`"]}
        for name, time in times.items()
    }
    show("Start-up", "command", shares)


def checkout_at(text: str) -> Path:
    if not (Path(text) / "afdm_torch/__init__.py").is_file():
        raise argparse.ArgumentTypeError(f"{text} is no checkout: it lacks afdm_torch/__init__.py")
    return Path(text).resolve()


@torch.no_grad()
def main() -> None:
    comparisons = (sizes, delays, antennas, gradient, iterative, decoder, batches, launches)
    parts = {part.__name__: part for part in (tasks, profile, *comparisons, start_up, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts)
    parser.add_argument("--device", default="cpu", help="such as cuda, which runs only `batches`")
    parser.add_argument("--output-dir", type=Path, default=Path("runs/benchmark"))
    parser.add_argument(
        "--against",
        nargs="+",
        type=checkout_at,
        default=[],
        metavar="FOLDER",
        help="other checkouts, as from `git worktree add`, which run with this environment",
    )
    parser.add_argument("--task", default="", help="only the tasks whose name holds this text")
    arguments = parser.parse_args()
    if not any(arguments.task in name for name in TASKS):
        parser.error(f"no task's name holds {arguments.task!r}: {'; '.join(TASKS)}")
    wanted = arguments.only or (list(parts) if arguments.device == "cpu" else ["batches"])
    if arguments.device != "cpu" and wanted != ["batches"]:
        parser.error("the other parts time the CPU alone; leave out --device or --only")
    try:
        torch.zeros(1, device=arguments.device)
    except (RuntimeError, AssertionError) as error:
        parser.error(f"cannot use {arguments.device}: {str(error).splitlines()[0]}")
    keep_freed_memory()
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads\n")
    for name in wanted:
        parts[name](arguments)


if __name__ == "__main__":
    main()
