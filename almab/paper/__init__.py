"""What only the reproduction needs. It serves the notebooks and is not part of the public interface."""
