"""afdm-train."""

from afdm_torch.cli.entry import run_command

HELP = """
Train a learned receiver. With no arguments: learned_cascade in the paper's set-up.

usage: afdm-train [--config-dir DIR] [--multirun] [key=value ...]

  afdm-train output_dir=runs/a
  afdm-train model=learned_unfolded iqi=random trainer.max_steps=2000
  afdm-train model=learned_unfolded init=learned_unfolded iqi=random channel=tdl
  afdm-train trainer.devices=2

  model       learned_cascade learned_vamp learned_blind learned_unfolded
              learned_front_end learned_resnet
  init        a checkpoint's path or a shipped name, to fine-tune from
  loss        cross_entropy symbol_mse
  optimizer   adam adamw sgd
  scheduler   warm_cosine constant plateau
  recipe      .batch_size .learning_rate .snr_db .validation_frames ...
  trainer     any argument of Lightning's Trainer: .max_steps .val_check_interval ...
  data        a .npz or .mat file of frames, instead of the simulation
  output_dir  gets best.ckpt, last.ckpt and TensorBoard events; run again to resume

The link's keys (waveform, modulation, channel, iqi, csi) are those of afdm-eval.
--cfg job prints every key with its value. --config-dir DIR adds options of your own.
"""


def main() -> None:
    """The entry point."""
    run_command("train", "afdm_torch.cli.jobs.train", HELP)
