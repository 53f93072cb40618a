"""Laws of whole paths, and of keys for simulators."""
