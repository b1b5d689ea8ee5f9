measured_amplifier:
  _target_: afdm_torch.MeasuredAmplifier
  input: ??? # a recording of what went in, or one table or .mat file with both ends
  output: null # a recording of what came out, at any lag
  format: null # null: from the extension
  columns: null # of one table: the input's and then the output's; null: by their names
  variable: null # the same, of one .mat file
  drive_db: 0.0
  knots: 12
  probability: 1.0
