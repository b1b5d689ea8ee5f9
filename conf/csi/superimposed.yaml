_target_: afdm_torch.SuperimposedPilots
energy_db: null # over one data symbol; null: 6.5 times the root of N
pattern: null # a value for each symbol; null: the waveform's pilots
