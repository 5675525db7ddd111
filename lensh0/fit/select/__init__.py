"""Choose the parts of a model: companions, further sources, dust, and the linear terms."""
