"""From bits to an observation: constellations, waveforms, channels and radios."""
