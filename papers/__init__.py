"""The figures and tables of the papers, redrawn with the public interface: `python -m papers`."""
