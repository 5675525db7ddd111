"""What the notebooks share: profiles, experiments and recorded numbers."""
