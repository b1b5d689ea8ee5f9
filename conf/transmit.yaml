defaults:
  - link
  - optional burst_channel: ${channel}
  - _self_
  - model: null # so that an overlay for afdm-train gives its link here too
  - loss: null
  - optimizer: null
  - scheduler: null
  - experiment: null
  - override csi: pilot
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

output_dir: runs/transmit/${now:%Y-%m-%d_%H-%M-%S}
format: cf32 # cu8 cs8 cu16 sc16 cf32 cf64 wav csv npy mat sigmf
full_scale: null # the stored number at which the radio's converter ends; null: the format's own
payload: null # a file to send instead of known bits
frames: 64
sample_rate: 2.0e6 # Hz
oversampling: 2 # samples per symbol
waveform:
  size: 256
