defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

output_dir: runs/receive/${now:%Y-%m-%d_%H-%M-%S}
burst: null # the folder that afdm-transmit wrote
recording: null
receiver: # receiver=NAME sets the name; other keys are its settings
  name: null # null: front_end_em for a payload, and none for known bits
sample_rate: null # Hz; null: the file's own, or else the burst's
max_offset: null # Hz; null: 8% of the symbol rate
swap_iq: false
max_frames: null # null: as many as a file of frames holds
format: null # null: from the extension
variable: null # of a .mat file
columns: null # of a text file
recording_name: null # in a SigMF archive

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${home:${output_dir}}
    subdir: ${hydra.job.num}
