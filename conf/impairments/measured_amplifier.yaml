measured_amplifier:
  _target_: afdm_torch.MeasuredAmplifier
  input: ??? # a recording of what went in
  output: ??? # and of what came out, aligned with it
  drive_db: 0.0
  knots: 12
  probability: 1.0
