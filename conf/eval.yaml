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

output_dir: runs/eval/${now:%Y-%m-%d_%H-%M-%S}
receivers: null # null: ideal, mmse, wl_mmse_rx, cascade, wl_mmse and learned_unfolded
labels: null # what tables and legends call them, in the same order
receiver: {} # settings by name, as in receiver.vamp.iterations=4
snr_db: null # null: 5:2.5:25, or those of the file of frames
stop:
  min_frames: 4096
  max_frames: 200000
  precision: 0.05
  skip_after_no_errors: false
target: 1.0e-3 # the error rate whose SNR the closing table gives
find_target: false # add points until each receiver's BER is pinned down at the target
reference: null # the receiver that the others are compared with, frame by frame
metrics: [] # more columns: evm, ser, channel_nmse, ..., or my_module.my_function
cost: false # the columns parameters, flops, latency_ms and frames_per_second, and their plot
llrs: false # with data=FILE: write each receiver's LLRs instead; the file needs no bits
papr: false # draw the CCDF of the radiated signal's PAPR
papr_oversampling: 1
figure_size: page # or column: 3.5 inches wide
axis: esn0 # or ebn0
theory: [] # analytical curves to draw too
device: cpu
engine: threads # or ray
workers: null # null: torch's thread count (fewer for very large frames), or all of Ray's cores
ray_address: null # null: a local Ray
