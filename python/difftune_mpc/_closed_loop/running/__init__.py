"""From a task and a plant to a job, its run and its record."""
