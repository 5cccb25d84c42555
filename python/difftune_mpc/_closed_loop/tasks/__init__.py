"""What a closed loop is asked to do, and what a run of it costs."""
