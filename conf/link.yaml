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
sequence: # runs of frames that share their radios
  frames: null # null: each frame has radios of its own
  drift: null # the correlation time, in frames
  jump: 0.0 # the probability, in each frame, of new radios
  warm_up: 0 # frames that are detected, but not counted
  preamble: 0 # frames whose bits receivers may know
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
