"""What both ends agree on: constellations, waveforms, pilots and codes."""
