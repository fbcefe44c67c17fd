"""Brain atlases, and the regions that features' names stand for."""
