_target_: my_receiver.MyReceiver
extra_noise: 0.02
