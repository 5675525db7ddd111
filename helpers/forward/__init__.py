"""The pixel fit: a likelihood of the whole image, optimised from the network's answer."""
