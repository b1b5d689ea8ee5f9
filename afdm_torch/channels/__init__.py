"""Time-varying taps, and the fading models that draw them."""
