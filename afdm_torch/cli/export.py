"""afdm-export."""

from afdm_torch.cli.entry import run_command

HELP = """
Write the frames that afdm-eval would simulate to a file, for numpy, MATLAB or data=FILE.

usage: afdm-export [--config-dir DIR] [--multirun] [key=value ...]

  afdm-export frames=500 snr_db=[10,20] output_dir=runs/frames
  afdm-export format=mat waveform=otfs iqi=random seed=1

  frames       how many at each SNR
  snr_db       Es/N0: 15, [10,15] or start:step:stop
  format       npz mat
  calibration  true adds the frames that fir_cascade is fitted on
  seed         give files for training and for testing different ones
  output_dir   gets frames.npz or frames.mat, which is never overwritten

The link's keys (waveform, modulation, channel, iqi, csi) are those of afdm-eval.
--cfg job prints every key with its value. --config-dir DIR adds options of your own.
"""


def main() -> None:
    """The entry point."""
    run_command("export", "afdm_torch.cli.jobs.export", HELP)
