recorded_interference:
  _target_: afdm_torch.RecordedInterference
  recording: ??? # any file that afdm-iq reads
  level_db: -15.0 # the mean over the whole recording
  training_share: 0.5 # its first part; tests play the rest
  frequency: 0.0 # a shift, in cycles per sample
  format: null # null: from the extension
  probability: 1.0
