"""What `--help` prints, and the flags of the two commands that take no config."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from afdm_torch.io.formats.signatures import FORMATS

EVALUATE = """
Measure the BER of receivers on the same frames. With no arguments: the paper's set-up.

usage: afdm-eval [--config-dir DIR] [--multirun] [key=value ...]

  afdm-eval 'receivers=[cascade,vamp,learned_unfolded]' snr_db=0:2:20
  afdm-eval 'receivers=[cascade,runs/a/best.ckpt]' output_dir=runs/compare
  afdm-eval waveform=otfs waveform.size=256 modulation=16qam csi=pilot
  afdm-eval --multirun iqi.tx.amplitude_db=0,0.5,1 snr_db=15 output_dir=runs/sweep

  receivers   ideal mmse wl_mmse_rx cascade wl_mmse cascade_mrc cascade_ep ep vamp ml
              blind_em circularity fir_cascade learned_cascade learned_blind
              learned_unfolded learned_resnet front_end_genie front_end_em
              learned_front_end blanking robust_em learned_robust robust_genie
              learned_front_end_wide vamp_turbo front_end_turbo learned_oamp
              learned_transformer preamble_cascade tracking_em robust_tracking
              learned_tracking, a checkpoint's path, or a sweep's folder or pattern
  snr_db      Es/N0: 15, [10,15] or start:step:stop
  stop        .min_frames .max_frames .precision
  reference   a receiver: adds paired BER ratios, and the gain in dB at target=1e-3
  metrics     evm ser throughput channel_nmse rx_nmse ...; see also cost, papr, find_target
  waveform    afdm ofdm otfs ocdm; .size
  modulation  bpsk qpsk 8psk 16qam 64qam 256qam
  channel     doubly_selective awgn tdl dataset
  iqi         paper none random frequency_selective; .tx.amplitude_db .rx.phase_deg ...
  csi         perfect noisy pilot superimposed
  antennas    .tx .rx .correlation
  sequence    .frames .drift .jump .warm_up .preamble: radios that last
  code        none ldpc; .rate .frames
  theory      abep union_bound matched_filter outage ...: analytical curves in the plot
  data        a .npz or .mat file of frames, instead of the simulation; llrs=true detects it
  output_dir  gets results.csv and .tex, plots and TensorBoard events; run again to resume

--cfg job prints every key with its value. --config-dir DIR adds options of your own.
"""

TRAIN = """
Train a learned receiver. With no arguments: learned_cascade in the paper's set-up.

usage: afdm-train [--config-dir DIR] [--multirun] [key=value ...]

  afdm-train output_dir=runs/a
  afdm-train model=learned_unfolded iqi=random trainer.max_steps=2000
  afdm-train model=learned_unfolded init=learned_unfolded iqi=random channel=tdl
  afdm-train trainer.devices=2

  model       learned_cascade learned_vamp learned_blind learned_unfolded
              learned_front_end learned_robust learned_resnet learned_oamp
              learned_transformer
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

EXPORT = """
Write the frames that afdm-eval would simulate to a file, for numpy, MATLAB or data=FILE.

usage: afdm-export [--config-dir DIR] [--multirun] [key=value ...]

  afdm-export frames=500 'snr_db=[10,20]' output_dir=runs/frames
  afdm-export format=mat waveform=otfs iqi=random seed=1
  afdm-export format=pt2 receivers=learned_cascade

  frames       how many at each SNR
  snr_db       Es/N0: 15, [10,15] or start:step:stop
  format       npz mat; pt2 or onnx writes receivers as programs instead
  calibration  true adds the frames that fir_cascade is fitted on
  seed         give files for training and for testing different ones
  output_dir   gets frames.npz or frames.mat, which is never overwritten

The link's keys (waveform, modulation, channel, iqi, csi) are those of afdm-eval.
--cfg job prints every key with its value. --config-dir DIR adds options of your own.
"""

TRANSMIT = """
Write a burst of frames with pilots and known bits or a file, for any radio to play.

usage: afdm-transmit [--config-dir DIR] [key=value ...]

  afdm-transmit modulation=16qam frames=64 sample_rate=2e6 output_dir=tx
  afdm-transmit waveform=otfs channel.max_delay=4 format=cs8 seed=1
  afdm-transmit payload=photo.jpg code=ldpc waveform.size=1024 output_dir=tx

  payload              a file to send, in as many bursts in a row as it takes
  frames               how many the burst holds
  sample_rate          at which the radio plays it, in Hz
  oversampling         samples per symbol
  format               cf32 sc16 cs8 cu8 cu16 cf64 wav csv npy mat sigmf
  full_scale           the stored number at which the radio's converter ends: 2048 for a bladeRF
  channel.max_delay    the longest echo that pilots and prefix cover, in symbols
  channel.max_doppler  the fastest motion that they cover, in subcarrier spacings
  seed                 give bursts for training and for testing different ones
  output_dir           gets the samples and description.npz, which are never overwritten

waveform, modulation, csi.energy_db and code are those of afdm-eval.
Transmit into a cable, or in a band for which you hold a licence.
"""

RECEIVE = """
Find a burst of afdm-transmit in a recording, and write its payload, and its frames for data=FILE.

usage: afdm-receive burst=FOLDER recording=FILE [key=value ...]

  afdm-receive burst=tx recording=capture.cu8 output_dir=rx
  afdm-receive burst=tx recording=capture.bin format=sc16 sample_rate=2.4e6

  burst        the folder that afdm-transmit wrote, or its description.npz; for a payload,
               any that was made with the same settings
  recording    a file in any format of afdm-iq
  receiver     front_end_em, another of afdm-eval that needs only pilots, or a checkpoint's path
  sample_rate  of the recording, in Hz; by default the file's own, or else the burst's
  max_offset   the largest carrier offset, in Hz; by default 8% of the symbol rate
  swap_iq      true for a recorder that swaps I and Q
  max_frames   stop after the copy that reaches this many
  output_dir   gets payload.bin and frames.npz, which are never overwritten, and the report

format, variable, columns and recording_name say how to read the file, where it leaves that open.
"""

_PLOT_EXAMPLES = """\
  afdm-plot runs/afdm runs/ofdm -o waveforms.pdf
  afdm-plot runs/sweep --x iqi.tx.amplitude_db --snr-db 15 -o sweep.png
"""
_MEASURE_EXAMPLES = """\
  afdm-iq measure capture.sigmf-meta --plot rejection.png
  afdm-iq measure capture.bin --format cu8 --json
  afdm-iq measure capture.sc16 --config radios/iqi/usrp.yaml
"""
_CORRECT_EXAMPLES = """\
  afdm-iq correct capture.sc16 corrected.cf32
"""


def plot_parser() -> argparse.ArgumentParser:
    """The flags of afdm-plot."""
    summary = "Draw several runs of afdm-eval, or a sweep over any key, in one figure."
    parser = argparse.ArgumentParser("afdm-plot", **_texts(summary, _PLOT_EXAMPLES))
    add = parser.add_argument
    add("runs", nargs="+", type=Path, help="run folders, sweep folders or CSV files")
    add(
        "-o", "--output", type=Path, default="comparison.png", help=".png, .pdf, .svg, .tex or .csv"
    )
    add("--x", default="snr_db", metavar="KEY", help="snr_db, ebn0_db or a config key")
    add(
        "--metric", default="ber", help="ber, bler, bmi, ratio, or a metric's column such as evm_db"
    )
    add("--size", choices=("page", "column"), default="page", help="column is 3.5 inches wide")
    add("--receivers", nargs="+", metavar="NAME", help="draw only these")
    add("--snr-db", nargs="+", type=float, metavar="DB", help="draw only these")
    return parser


def iq_parser() -> argparse.ArgumentParser:
    """The flags of afdm-iq."""
    about = "Measure and correct the Rx IQ imbalance in a radio's recording."
    parser = argparse.ArgumentParser(
        "afdm-iq", **_texts(about, _MEASURE_EXAMPLES + _CORRECT_EXAMPLES)
    )
    commands = parser.add_subparsers(required=True, metavar="{measure,correct}")

    def add_command(name: str, summary: str, examples: str) -> argparse.ArgumentParser:
        command = commands.add_parser(
            name, help=summary, allow_abbrev=False, **_texts(summary, examples)
        )
        add = command.add_argument
        add("input", type=Path, metavar="IN", help="the recording")
        add("--format", help=f"{', '.join(FORMATS)} (default: by extension)")
        add("--variable", metavar="NAME", help="the samples in a .mat file, such as iq or rx.iq")
        add("--recording", metavar="NAME", help="one of several in a .sigmf archive")
        add("--columns", metavar="I,Q", help="the samples in a text file, by name or from 1")
        add("--sample-rate", type=float, metavar="HZ", help="such as 2.4e6 (default: the file's)")
        return command

    measuring = add_command("measure", "report imbalance, DC offset, clipping", _MEASURE_EXAMPLES)
    add = measuring.add_argument
    add("--json", action="store_true", help="print the report as JSON")
    add("--plot", type=Path, metavar="FILE", help="plot image rejection over frequency")
    add("--config", type=Path, metavar="FILE", help="write an iqi config, as DIR/iqi/NAME.yaml")
    measuring.set_defaults(action="measure")

    correcting = add_command("correct", "remove the imbalance and DC offset", _CORRECT_EXAMPLES)
    add = correcting.add_argument
    add("output", type=Path, metavar="OUT", help="the file to write; its extension sets the format")
    add("--overwrite", action="store_true", help="replace OUT if it exists (never IN)")
    correcting.set_defaults(action="correct")
    return parser


def _texts(description: str, examples: str) -> dict[str, Any]:
    return {
        "description": description,
        "epilog": f"examples:\n{examples}",
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }
