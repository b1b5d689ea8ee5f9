_target_: afdm_torch.DatasetChannel
file: ??? # a .npz or .mat file of impulse responses
training_share: 0.5 # the first responses, which tests never draw
normalise_each: false # true: each response has unit power, not only their mean
sample_rate: null # in Hz, for delays in seconds; null: the file's
snapshot_spacing: null # in samples, between two time steps; null: the file's, or 1
max_doppler: null # in subcarrier spacings; null: found from the file
frames_in: null # rows or columns; null: the file's, or rows
