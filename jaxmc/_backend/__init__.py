"""What jaxmc asks of JAX: precision, argument checks, pytrees, autodiff and devices."""
