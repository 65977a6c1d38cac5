# Keep the projections as they were drawn.
