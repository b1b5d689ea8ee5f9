adc:
  _target_: afdm_torch.ADC
  bits: 8
  headroom_db: 12.0 # full scale over a branch's RMS value
  probability: 1.0
