"""Fine-tune on coded frames with their bits and without, and test both on unseen frames."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

import afdm_torch as afdm
from afdm_torch.training import Recipe, train

FRAMES, TRAINING_SNR_DB, TEST_SNR_DB = 2048, 20, 22
RECIPE = Recipe(batch_size=32, learning_rate=1e-3)
TRAINER = {"max_steps": 300, "val_check_interval": 100, "gradient_clip_val": 0.02, "logger": False}


def main(folder: Path) -> None:
    link = afdm.Link(
        afdm.AFDM(256),
        "16qam",
        radios=afdm.Radios.paper(),
        impairments=[afdm.RappAmplifier(backoff_db=3, smoothness=2)],  # which the weights never saw
        code=afdm.LDPC(0.75),
    )
    known = afdm.export_frames(link, folder / "known.npz", FRAMES, TRAINING_SNR_DB, seed=1)
    fields = {name: one for name, one in np.load(known).items() if name not in ("bits", "message")}
    np.savez(folder / "unknown.npz", **fields)
    labeller = afdm.load_receiver("learned_unfolded", link, turbo=True)
    labelled = afdm.FrameFile(folder / "unknown.npz").labelled_by(labeller)
    print(labelled.summary())
    receivers = {"as shipped": afdm.load_receiver("learned_unfolded", link)}
    for name, file in (("true bits", afdm.FrameFile(known)), ("own labels", labelled)):
        student = afdm.load_receiver("learned_unfolded", file)
        best = train(student, file, folder / name, recipe=RECIPE, trainer=TRAINER)
        receivers[name] = afdm.load_receiver(best, link)
    stop = afdm.StopRule(max_frames=8192, precision=0)
    print(afdm.evaluate(link, receivers, TEST_SNR_DB, stop=stop, reference="true bits").table())


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*outside its training range")
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
