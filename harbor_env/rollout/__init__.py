"""The Runner, which every entrance makes its trials with."""
