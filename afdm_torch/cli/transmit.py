"""afdm-transmit."""

from afdm_torch.cli.entry import run_command

HELP = """
Write a burst of frames with pilots and known bits, for any radio to play.

usage: afdm-transmit [--config-dir DIR] [key=value ...]

  afdm-transmit modulation=16qam frames=64 sample_rate=2e6 output_dir=tx
  afdm-transmit waveform=otfs channel.max_delay=4 format=cs8 seed=1

  frames               how many the burst holds
  sample_rate          at which the radio plays it, in Hz
  oversampling         samples per symbol
  format               cf32 sc16 cs8 cu8 cu16 cf64 wav csv npy mat sigmf
  channel.max_delay    the longest echo that pilots and prefix cover, in symbols
  channel.max_doppler  the fastest motion that they cover, in subcarrier spacings
  seed                 give bursts for training and for testing different ones
  output_dir           gets the samples and description.npz, which are never overwritten

waveform, modulation, csi.energy_db and code are those of afdm-eval.
Transmit into a cable, or in a band for which you hold a licence.
"""


def main() -> None:
    """The entry point."""
    run_command("transmit", "afdm_torch.cli.jobs.transmit", HELP)
