"""afdm-receive."""

from afdm_torch.cli.entry import run_command

HELP = """
Find a burst of afdm-transmit in a recording, and write its frames for data=FILE.

usage: afdm-receive burst=FOLDER recording=FILE [key=value ...]

  afdm-receive burst=tx recording=capture.cu8 output_dir=rx
  afdm-receive burst=tx recording=capture.bin format=sc16 sample_rate=2.4e6

  burst        the folder that afdm-transmit wrote, or its description.npz
  recording    a file in any format of afdm-iq
  sample_rate  of the recording, in Hz; by default the file's own, or else the burst's
  max_offset   the largest carrier offset, in Hz; by default 8% of the symbol rate
  swap_iq      true for a recorder that swaps I and Q
  max_frames   stop after the copy that reaches this many
  output_dir   gets frames.npz, which is never overwritten, report.json and report.png

format, variable, columns and recording_name say how to read the file, where it leaves that open.
"""


def main() -> None:
    """The entry point."""
    run_command("receive", "afdm_torch.cli.jobs.receive", HELP)
