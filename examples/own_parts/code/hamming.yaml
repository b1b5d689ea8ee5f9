_target_: my_code.Hamming
