"""Evaluate every shipped checkpoint on its training link, and rewrite the model cards.

With names as arguments, the other cards stay as they are.
"""

import re
import sys
from functools import partial

from hydra import compose, initialize_config_module

import afdm_torch as afdm
from afdm_torch.cli.build import build_link
from afdm_torch.core.data_folders import CHECKPOINT_FOLDER
from afdm_torch.core.storage import write_text
from afdm_torch.learned.checkpoints import read_checkpoint
from afdm_torch.learned.models import shipped_checkpoints

SYMBOLS_PER_POINT = 2**20
HEADER = """# Model cards

`python scripts/model_cards.py` writes this page. Each table is measured on the link that the
checkpoint was trained on, with test frames of seed 0, which neither training nor the choice of
checkpoint sees. All frames are simulated. SNR is Es/N0; `<` marks the 95% upper bound of a point
without errors. [The manual](../docs/results/learned.md) compares the receivers in the paper's
set-up.
"""


def card(name: str) -> str:
    stored = read_checkpoint(CHECKPOINT_FOLDER / f"{name}.ckpt")
    with initialize_config_module("afdm_torch.conf", version_base="1.3"):
        config = compose("train", [f"experiment={name}"])
    trained = build_link(config)
    link = trained.fixed
    receiver, training = afdm.load_receiver(name, link), stored.training
    recipe = training["settings"]["recipe"]
    rivals = {"cascade": afdm.Cascade, "blind_em": afdm.BlindEM}
    if stored.model == "learned_front_end":
        rivals = {"front_end_em": afdm.FrontEndEM, "front_end_genie": afdm.FrontEndGenie}
    if stored.model == "learned_robust":
        rivals = {"robust_em": afdm.RobustEM, "robust_genie": afdm.RobustGenie}
    if stored.model == "learned_tracking":
        tracking = partial(afdm.FrontEndEM, tracker=afdm.KalmanTracker())
        rivals = {"tracking_em": tracking, "front_end_em": afdm.FrontEndEM}
    if link.antennas.rx > 1:
        rivals = {"vamp": afdm.VAMP, "blind_em": afdm.BlindEM}
    if link.describe() == afdm.Link().describe():
        rivals = {}  # the manual has their figures
    receivers = {name: receiver} | {key: kind(link.frame_format) for key, kind in rivals.items()}
    frames = SYMBOLS_PER_POINT // link.frame_format.size
    frames //= (
        4 if stored.model in ("learned_robust", "learned_tracking") or "wide_" in name else 1
    )  # slow ones
    stop = afdm.StopRule(max_frames=frames, precision=0)
    results = afdm.evaluate(link, receivers, recipe["validation_snr_db"], stop=stop)
    tx, spread = link.radios.tx, "±" * link.radios.per_frame
    facts = {
        "Model": f"`{stored.model}`, "
        + ", ".join(f"{key}={value}" for key, value in stored.arguments.items())
        + f"; {sum(weights.numel() for weights in receiver.parameters()):,} parameters",
        "Link": trained.summary().replace("\n", "; "),
        "Range": f"{spread}{tx.amplitude_db:g} dB and {spread}{tx.phase_deg:g}° at each end, "
        f"SNR {stored.snr_db[0]:g} to {stored.snr_db[1]:g} dB",
        "Training": f"{training['steps']:,} steps of {recipe['batch_size']} frames, learning rate "
        f"{recipe['learning_rate']:g}, seed {training['settings']['seed']}; the weights are those "
        f"of step {training['step']:,}",
        "Retrain": f"`afdm-train experiment={name}` ([overlay](../conf/experiment/{name}.yaml))",
    }
    if config.other_links:
        facts["Also trained on"] = ", ".join(f"`{other}`" for other in config.other_links)
    if config.init:
        facts["Training"] += f", starting from `{config.init}`"
    lines = "\n".join(f"- {key}: {text}." for key, text in facts.items())
    return f"## {name}\n\n{lines}\n\nBER on {frames:,} frames a point:\n\n{results.table()}\n"


if __name__ == "__main__":
    page = CHECKPOINT_FOLDER / "README.md"
    old = {text.split()[1]: text for text in re.split(r"\n(?=## )", page.read_text())[1:]}
    renewed = sys.argv[1:] or shipped_checkpoints()
    cards = [card(name) if name in renewed else old[name] for name in shipped_checkpoints()]
    write_text(page, "\n".join([HEADER, *cards]))
