"""What the inputs get wrong: their weights, outliers, positions, flux scales, skies and PSFs."""
