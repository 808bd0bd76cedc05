"""Linear algebra that knows no manifold. Internal: nothing here is part of the public interface."""
