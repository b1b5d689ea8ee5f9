"""Retrain shipped checkpoints from their overlays, and put them in checkpoints/.

Afterwards, scripts/model_cards.py brings their cards up to date.
"""

import argparse
import re
import shutil
import subprocess
import sys
from pathlib import Path

from afdm_torch.core.data_folders import CHECKPOINT_FOLDER
from afdm_torch.learned.models import shipped_checkpoints


def main() -> None:
    # A model comes after the one that it starts from.
    known = sorted(
        shipped_checkpoints(),
        key=lambda name: (
            bool(re.search("robust|mimo|wide_|(oamp|transformer)_16", name)),
            "pilot" in name,
            name,
        ),
    )
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all: {' '.join(known)}")
    parser.add_argument("--output-dir", type=Path, default=Path("runs/checkpoints"))
    arguments = parser.parse_args()
    for name in arguments.names or known:
        folder = arguments.output_dir / name
        command = [Path(sys.executable).with_name("afdm-train"), f"experiment={name}"]
        if failure := subprocess.run([*command, f"output_dir={folder}"]).returncode:
            sys.exit(failure)
        shutil.copyfile(folder / "best.ckpt", CHECKPOINT_FOLDER / f"{name}.ckpt")


if __name__ == "__main__":
    main()
