# The keys that every command shares.
defaults:
  - waveform: afdm
  - channel: doubly_selective
  - iqi: paper
  - csi: perfect
  - code: none
  - impairments: []
  - _self_

modulation: qpsk
antennas:
  tx: 1
  rx: 1
  correlation: low # medium or high as in 3GPP, a number, or [Tx, Rx]
  shared_oscillator: true
  line_of_sight: full_rank # or rank_one, as in Sionna
dtype: complex64
seed: 0
data: null # a .npz or .mat file of frames, instead of the simulation
data_frames_in: null # rows or columns, where the file's shapes leave it open

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${home:${output_dir}}
    subdir: ${hydra.job.num}
