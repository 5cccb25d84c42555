"""The loop, linearised at its operating points: its poles, its damping and its margins."""
