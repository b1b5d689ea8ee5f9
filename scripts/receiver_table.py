"""Print the BER over the reference's, the parameters and the time of each receiver in a run."""

import argparse
from pathlib import Path

import afdm_torch as afdm
from afdm_torch.evaluation.reports.tables import markdown_table
from afdm_torch.learned.models import MODELS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="a run in the paper's set-up, at one SNR")
    results = afdm.Results.from_csv(parser.parse_args().run / "results.csv")
    first = results.points[0]
    title = f"BER over {first.reference}'s at {first.snr_db:g} dB"
    rows = [["receiver", "knows", title, "parameters", "µs per frame"]]
    for point in results.points:
        name, time = point.receiver, 1e6 * point.seconds / point.frames
        weights = afdm.load_receiver(name, afdm.Link()).parameters() if name in MODELS else []
        ratio = f"{point.ratio:.3f} [{point.ratio_low:.3f}, {point.ratio_high:.3f}]"
        count = f"{sum(part.numel() for part in weights):,}"
        rows.append(
            [
                name,
                point.knows,
                ratio if name != first.reference else "1",
                count,
                f"{float(f'{time:.2g}'):,g}",
            ]
        )
    print(markdown_table(rows))


if __name__ == "__main__":
    main()
