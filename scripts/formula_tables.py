"""Set the formulas of docs/reference/analysis.md beside simulations of the same links."""

import argparse
import warnings

from reproduce_paper import READINGS, Experiment

from afdm_torch import analysis
from afdm_torch.evaluation.reports.tables import markdown_table

PAPER_MIXER = ["iqi.tx.amplitude_db=1", "iqi.tx.phase_deg=3"]


def bounds() -> list[list[str]]:
    shared = ["receivers=[ml]", "stop.max_frames=1e6", "stop.precision=0.1"]
    runs = {
        "AWGN": Experiment("fig2", shared).run("waveform.size=4", "snr_db=[4,8,12]"),
        "two paths": Experiment("fig3a", shared).run(*PAPER_MIXER, "snr_db=[10,20,30]"),
    }
    rows = [["channel", "Es/N0", "matched filter", "true ML", "union bound", "bound / ML"]]
    for channel, (link, results) in runs.items():
        for point in results.points:
            lower = analysis.matched_filter_bound(link, point.snr_db).item()
            upper = analysis.union_bound(link, point.snr_db).item()
            simulated = f"{point.ber:.2e} [{point.ber_low:.1e}, {point.ber_high:.1e}]"
            figures = [f"{lower:.2e}", simulated, f"{upper:.2e}", f"{upper / point.ber:.1f}"]
            rows.append([channel, f"{point.snr_db:g} dB", *figures])
    return rows


def floor() -> list[list[str]]:
    short, long = (Experiment(name, ["receivers=[mmse]"]) for name in ("fig2", "fig1a"))
    runs = {
        "N = 64, α = 0.259, 3°": short.run("snr_db=[30]"),
        "N = 256, α = 0.413, 3.5°": long.run("snr_db=[24]"),
        "N = 256, α = 0.189, 3.5°": long.run("snr_db=[24]", *READINGS["20·log10(1+α)"]),
    }
    rows = [["link", "Es/N0", "predicted", "simulated"]]
    for name, (link, results) in runs.items():
        (point,) = results.points
        predicted = analysis.uncompensated_ber(link, point.snr_db).item()
        simulated = f"{point.ber:.2e} [{point.ber_low:.2e}, {point.ber_high:.2e}]"
        rows.append([name, f"{point.snr_db:g} dB", f"{predicted:.2e}", simulated])
    return rows


def main() -> None:
    tables = {"bounds": bounds, "floor": floor}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    # Exhaustive ML needs a frame that is too short for that guarantee.
    warnings.filterwarnings("ignore", "AFDM loses full diversity")
    print(markdown_table(tables[parser.parse_args().table]()))


if __name__ == "__main__":
    main()
