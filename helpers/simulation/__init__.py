"""From the prior to images: lens populations, the instrument, rendering and datasets."""
