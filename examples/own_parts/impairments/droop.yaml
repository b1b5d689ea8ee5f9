_target_: my_device.Droop
depth: 0.3
spread: 0.1
