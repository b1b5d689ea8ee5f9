defaults:
  - link
  - _self_
  - model: null # so that an overlay for afdm-train gives its link here too
  - loss: null
  - optimizer: null
  - scheduler: null
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

output_dir: runs/export/${now:%Y-%m-%d_%H-%M-%S}
format: npz # or mat; pt2 or onnx writes the receivers instead
receivers: null # as for afdm-eval
receiver: {}
frames: 1024 # at each SNR
snr_db: null # null: 5:2.5:25
calibration: false # true: add the frames that fir_cascade is fitted on
