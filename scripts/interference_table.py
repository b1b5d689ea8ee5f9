"""The BER of receivers on cheap radios with one flaw at a time, all on the same frames."""

import argparse
import warnings

from hydra import compose, initialize_config_module

import afdm_torch as afdm
from afdm_torch.cli.build import build_link
from afdm_torch.evaluation.reports.tables import markdown_table

FLAWS = {
    "none": [],
    "impulses": [afdm.ImpulsiveNoise()],
    "noise_burst": [afdm.NoiseBurst()],
    "carrier": [afdm.NarrowbandInterference()],
    "compression": [afdm.Compression()],
    "clipping": [afdm.Clipping()],
    "three_carriers": [afdm.NarrowbandInterference(-15)] * 3,
    "modulated_carrier": [afdm.NarrowbandInterference(bandwidth=0.03)],
    "keyed_carrier": [afdm.NarrowbandInterference(keying=40)],
    "swept_carrier": [afdm.NarrowbandInterference(sweep=0.001)],
    "white_noise": [afdm.ImpulsiveNoise(rate=1, level_db=-15)],
}
CLASSICAL = {
    "robust_em": afdm.RobustEM,
    "robust_genie": afdm.RobustGenie,
    "blanking": lambda frame_format: afdm.FrontEndEM(frame_format, suppressor=afdm.Blanking()),
}


def cell(point: afdm.Point) -> str:
    if not point.ber:
        return f"<{point.ber_high:.0e}".replace("e-0", "e-")
    return f"{point.ber:.1e} [{point.ber_low:.0e}, {point.ber_high:.0e}]".replace("e-0", "e-")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("flaws", nargs="+", help=f"{', '.join(FLAWS)}, or a recording's path")
    parser.add_argument("--receivers", nargs="+", default=["robust_em", "learned_robust"])
    parser.add_argument("--snr-db", nargs="+", type=float, default=[24, 30])
    parser.add_argument("--frames", type=int, default=2048)
    given = parser.parse_args()
    warnings.filterwarnings("ignore", ".*outside its training range")
    with initialize_config_module("afdm_torch.conf", version_base="1.3"):
        cheap = build_link(compose("eval", ["experiment=cheap_radio"]))
    frame_format, stop = cheap.frame_format, afdm.StopRule(max_frames=given.frames, precision=0)
    receivers = {
        name: CLASSICAL[name](frame_format)
        if name in CLASSICAL
        else afdm.load_receiver(name, cheap)
        for name in given.receivers
    }
    rows = [["flaw", "SNR", *receivers]]
    for name in given.flaws:
        flaws = FLAWS[name] if name in FLAWS else [afdm.RecordedInterference(name)]
        parts = frame_format.waveform, frame_format.constellation, cheap.channel, cheap.radios
        link = afdm.Link(*parts, impairments=[*cheap.impairments, *flaws])
        results = afdm.evaluate(link, receivers, given.snr_db, stop=stop)
        for snr in given.snr_db:
            cells = (cell(results[receiver, snr]) for receiver in receivers)
            rows.append([name.rpartition("/")[2], f"{snr:g} dB", *cells])
    print(markdown_table(rows))


if __name__ == "__main__":
    main()
