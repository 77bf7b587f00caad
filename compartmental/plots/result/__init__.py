"""The figure of a result: which curves it has, in which panels, and how they are drawn."""
