"""afdm-eval."""

from afdm_torch.cli.entry import run_command

HELP = """
Measure the BER of receivers on the same frames. With no arguments: the paper's set-up.

usage: afdm-eval [--config-dir DIR] [--multirun] [key=value ...]

  afdm-eval receivers=[cascade,vamp,learned_unfolded] snr_db=0:2:20
  afdm-eval receivers=[cascade,runs/a/best.ckpt] output_dir=runs/compare
  afdm-eval waveform=otfs waveform.size=256 modulation=16qam csi=pilot
  afdm-eval --multirun iqi.tx.amplitude_db=0,0.5,1 snr_db=15 output_dir=runs/sweep

  receivers   ideal mmse wl_mmse_rx cascade wl_mmse cascade_mrc cascade_ep ep vamp ml
              blind_em circularity fir_cascade learned_cascade learned_blind
              learned_unfolded learned_resnet front_end_genie front_end_em
              learned_front_end, or a checkpoint's path
  snr_db      Es/N0: 15, [10,15] or start:step:stop
  stop        .min_frames .max_frames .precision
  reference   a receiver: adds paired BER ratios, and the gain in dB at target=1e-3
  metrics     evm ser channel_nmse rx_nmse rx_image_rejection ...; see also papr, find_target
  waveform    afdm ofdm otfs ocdm; .size
  modulation  bpsk qpsk 8psk 16qam 64qam 256qam
  channel     doubly_selective awgn tdl
  iqi         paper none random frequency_selective; .tx.amplitude_db .rx.phase_deg ...
  csi         perfect pilot
  theory      abep union_bound matched_filter ...: analytical curves in the plot
  data        a .npz or .mat file of frames, instead of the simulation
  output_dir  gets results.csv and .tex, plots and TensorBoard events; run again to resume

--cfg job prints every key with its value. --config-dir DIR adds options of your own.
"""


def main() -> None:
    """The entry point."""
    run_command("eval", "afdm_torch.cli.jobs.evaluate", HELP)
