"""The machine: as a user states it, as the core reads it, and as a Python object."""
