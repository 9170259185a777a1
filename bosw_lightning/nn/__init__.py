"""The middle floor: losses, selectors, networks and metrics, in torch. Nothing here imports Lightning."""
