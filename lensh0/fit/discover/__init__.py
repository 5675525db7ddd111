"""Find what is in an image: quasars, companions, masks, a start, and the linear basis."""
