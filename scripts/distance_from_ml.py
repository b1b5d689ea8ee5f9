"""Estimate how far `vamp` is from maximum likelihood on the paper's link, where ML cannot be run.

If vamp's wrong decision is likelier than the frame that was sent, ML gets that frame wrong too.
Those frames bound ML's frame error rate from below. Their bit errors estimate a floor under its
BER, but are no strict bound, since ML may choose yet another wrong frame.
"""

import argparse

from torch import Tensor

import afdm_torch as afdm
from afdm_torch.cli.process import clean_failure
from afdm_torch.evaluation.reports.tables import markdown_table


def distance(bits: Tensor, frames: afdm.Frames, frame_format: afdm.FrameFormat) -> Tensor:
    """The metric of ML: behind the inverse of the Rx mixer, the noise is white."""
    seen, waveform = frames.observation, frame_format.waveform
    expected = seen.channel.after(seen.tx, waveform)(waveform.modulate(frame_format.symbols(bits)))
    return (seen.undo_rx(seen.rx) - expected).abs().square().sum(-1)


def is_likelier(
    detection: afdm.Detection, frames: afdm.Frames, frame_format: afdm.FrameFormat
) -> Tensor:
    """The share of frames whose decision is wrong, and likelier than the truth."""
    decided = (detection.llrs > 0).to(frames.bits.dtype)
    return distance(decided, frames, frame_format) < distance(frames.bits, frames, frame_format)


def likelier_ber(
    detection: afdm.Detection, frames: afdm.Frames, frame_format: afdm.FrameFormat
) -> Tensor:
    """The part of the BER that falls in those frames."""
    wrong = ((detection.llrs > 0) != frames.bits).double().mean(-1)
    return wrong * is_likelier(detection, frames, frame_format)


def gap_db(results: afdm.Results, snr_db: float, rate: str, floor: str) -> str:
    """How much more SNR vamp needs to come down to the floor at `snr_db`."""
    level = results["vamp", snr_db].metrics[floor]
    needed = results.required_snr("vamp", level, rate)[0] if level else None
    return "?" if needed is None else f"{needed - snr_db:.2f}"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--snr-db", type=float, nargs="+", default=[12.5, 15], help="default: %(default)s"
    )
    parser.add_argument(
        "--frames", type=float, default=100_000, help="at each SNR; default: %(default)s"
    )
    options = parser.parse_args(arguments)
    link = afdm.Link()
    with clean_failure():
        results = afdm.evaluate(
            link,
            {"vamp": afdm.VAMP(link.frame_format)},
            # The second point gives the slope of vamp's curve.
            [snr + step for snr in options.snr_db for step in (0, 2.5)],
            stop=afdm.StopRule(max_frames=options.frames, precision=0),
            metrics=[is_likelier, likelier_ber],
        )
    rows = [["Es/N0", "BER", "in likelier frames", "gap, dB", "BLER", "likelier frames", "gap, dB"]]
    for snr in options.snr_db:
        point, row = results["vamp", round(snr, 6)], [f"{snr:g} dB"]
        for rate, floor in (("ber", "likelier_ber"), ("bler", "is_likelier")):
            row += [f"{point.value(column):.2e}" for column in (rate, floor)]
            row.append(gap_db(results, point.snr_db, rate, floor))
        rows.append(row)
    print(markdown_table(rows))


if __name__ == "__main__":
    main()
